"""The jackknife, the bootstrap, and simulation studies with a standard error on every number."""

from leaveout.bundle import ROOT as _ROOT
from leaveout.interactive.frames import StudyResults, load_results
from leaveout.interactive.python_study import Study
from leaveout.resampling.api import bootstrap, jackknife
from leaveout.resampling.checks import ResamplingWarning
from leaveout.resampling.equality import EqualityResult, equality_test
from leaveout.resampling.exact import exact_sd_interval
from leaveout.resampling.results import BootstrapResult, JackknifeResult
from leaveout.resampling.schemes import Clusters, DeleteD, MovingBlocks, Threshold
from leaveout.resampling.surveys import ReplicateWeights, Strata
from leaveout.summaries.dataframe import summarise

__version__ = "0.1.0"

SNAKEFILE = str(_ROOT / "Snakefile")
"""The workflow, for a `module` of your own Snakefile."""

__all__ = [
    "SNAKEFILE",
    "BootstrapResult",
    "Clusters",
    "DeleteD",
    "EqualityResult",
    "JackknifeResult",
    "MovingBlocks",
    "ReplicateWeights",
    "ResamplingWarning",
    "Strata",
    "Study",
    "StudyResults",
    "Threshold",
    "bootstrap",
    "equality_test",
    "exact_sd_interval",
    "jackknife",
    "load_results",
    "summarise",
]
