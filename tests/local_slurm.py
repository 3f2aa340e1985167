"""A plugin for pytest, which keeps the real Slurm's commands on this machine, in the doctests too.

Without SLURM_CONF they use the machine's own cluster, or else look for a controller by DNS. Setting the variable is
not enough, since Snakemake's plugins drop it before they call srun, and in a run that starts inside a job.
"""

import os
import shlex
import shutil
import tempfile
from pathlib import Path

COMMANDS = ("sbatch", "srun", "squeue", "sacct", "sacctmgr", "sshare", "sinfo", "scontrol", "scancel")
"""All that the plugins call."""


def confined(folder, config):
    """The environment in which Slurm's commands read `config`, even once SLURM_CONF is dropped."""
    for name in filter(shutil.which, COMMANDS):
        lines = [
            "#!/bin/sh",
            f'[ -n "$SLURM_CONF" ] || export SLURM_CONF={shlex.quote(str(config))}',
            f'exec {shlex.quote(shutil.which(name))} "$@"\n',
        ]
        (folder / name).write_text("\n".join(lines))
        (folder / name).chmod(0o755)
    return {"SLURM_CONF": str(config), "PATH": f"{folder}{os.pathsep}{os.environ['PATH']}"}


def pytest_configure(config):
    """Before anything is collected, since merely importing the Slurm plugin runs scontrol."""
    folder = Path(tempfile.mkdtemp(prefix="slurm-commands"))
    config.add_cleanup(lambda: shutil.rmtree(folder))
    os.environ.update(confined(folder, os.devnull))
