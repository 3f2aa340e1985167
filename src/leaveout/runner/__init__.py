"""Running a study: `lo.Study`, its jobs under Snakemake, and `check`, `replay`, `render` and `verify`."""
