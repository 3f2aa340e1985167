"""The jackknife, the bootstrap, and simulation studies with a standard error on every number."""

import importlib
from typing import TYPE_CHECKING

from leaveout.bundle import ROOT as _ROOT

__version__ = "0.3.0"

SNAKEFILE = str(_ROOT / "Snakefile")
"""The workflow, for a `module` of your own Snakefile."""

# A name is imported when it is first used, so that the command and each of its workers load only what they need.
_MODULES = {
    "StudyResults": "study.load_results",
    "load_results": "study.load_results",
    "Study": "runner.python_api",
    "bootstrap": "resampling.api",
    "jackknife": "resampling.api",
    "ResamplingWarning": "resampling.checks",
    "EqualityResult": "resampling.equality",
    "equality_test": "resampling.equality",
    "exact_sd_interval": "resampling.exact",
    "BootstrapResult": "resampling.bootstrap_result",
    "JackknifeResult": "resampling.jackknife_result",
    "Clusters": "resampling.clusters",
    "DeleteD": "resampling.schemes",
    "MovingBlocks": "resampling.series_schemes",
    "StationaryBlocks": "resampling.series_schemes",
    "Threshold": "resampling.series_schemes",
    "Simulated": "resampling.simulated",
    "ReplicateWeights": "resampling.replicate_weights",
    "Strata": "resampling.surveys",
    "TwoWay": "resampling.two_way",
    "Wild": "resampling.wild",
    "summarise": "reporting.from_table.summarise",
}
__all__ = ["SNAKEFILE", *_MODULES]

if TYPE_CHECKING:
    from leaveout.reporting.from_table.summarise import summarise as summarise
    from leaveout.resampling.api import bootstrap as bootstrap
    from leaveout.resampling.api import jackknife as jackknife
    from leaveout.resampling.bootstrap_result import BootstrapResult as BootstrapResult
    from leaveout.resampling.checks import ResamplingWarning as ResamplingWarning
    from leaveout.resampling.clusters import Clusters as Clusters
    from leaveout.resampling.equality import EqualityResult as EqualityResult
    from leaveout.resampling.equality import equality_test as equality_test
    from leaveout.resampling.exact import exact_sd_interval as exact_sd_interval
    from leaveout.resampling.jackknife_result import JackknifeResult as JackknifeResult
    from leaveout.resampling.replicate_weights import ReplicateWeights as ReplicateWeights
    from leaveout.resampling.schemes import DeleteD as DeleteD
    from leaveout.resampling.series_schemes import MovingBlocks as MovingBlocks
    from leaveout.resampling.series_schemes import StationaryBlocks as StationaryBlocks
    from leaveout.resampling.series_schemes import Threshold as Threshold
    from leaveout.resampling.simulated import Simulated as Simulated
    from leaveout.resampling.surveys import Strata as Strata
    from leaveout.resampling.two_way import TwoWay as TwoWay
    from leaveout.resampling.wild import Wild as Wild
    from leaveout.runner.python_api import Study as Study
    from leaveout.study.load_results import StudyResults as StudyResults
    from leaveout.study.load_results import load_results as load_results
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'leaveout' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"leaveout.{_MODULES[name]}"), name)
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
