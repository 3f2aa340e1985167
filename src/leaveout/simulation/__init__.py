"""Seeds, and the stages that turn a study into replicates and their summaries."""
