# The same versions as `make` installs. Snakemake is not on conda-forge, so the packages come through pip.
name: leaveout
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - pip
  - pip:
      - -r requirements.txt
      - -e .
