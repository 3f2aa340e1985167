"""An archive of a study for a referee: its code, its results, and all that is needed to run it again."""
