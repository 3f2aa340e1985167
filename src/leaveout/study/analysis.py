"""The rules by which a study's replicates are summarised."""

from collections.abc import Hashable, Iterable

from leaveout.reporting.stored import Results
from leaveout.reporting.study_summariser import StudySummariser
from leaveout.reporting.summaries.analysis import Analysis
from leaveout.simulation.seeds import Streams
from leaveout.study.pairing import fallbacks
from leaveout.study.resolve import builtin_generator
from leaveout.study.scenarios import Scenario
from leaveout.study.study import LoadedStudy


def summariser_of(study: LoadedStudy, results: Results) -> StudySummariser:
    """Return what summarises some results by a study's rules."""
    return StudySummariser(results, analysis_of(study))


def analysis_of(study: LoadedStudy) -> Analysis:
    """Return the analysis that a study asks for."""
    formulas = [*study.summaries, *study.per_replicate]
    names = {name for formula in formulas for part in formula.parts for name in part.names}
    common = study.spec.common_random_numbers
    return Analysis(
        summaries=study.summaries,
        constants=[
            {name: value for name, value in known.items() if name in names}
            for known in map(study.known, study.scenarios)
        ],
        null_values=[
            {statistic or "": value for statistic, value in null_values.items()}
            for null_values in map(study.null_values, study.scenarios)
        ],
        options=[method.known for method in study.methods],
        partners=study.partners,
        fallbacks=fallbacks(study),
        has_common_failures=study.spec.failures == "common",
        streams=_numbered(_stream(study, scenario, common) for scenario in study.scenarios),
        layouts=_numbered(_layout(study, scenario) for scenario in study.scenarios),
        per_replicate=study.per_replicate,
    )


def _numbered(keys: Iterable[Hashable]) -> list[int]:
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(key, len(numbers)) for key in keys]


def _stream(study: LoadedStudy, scenario: Scenario, without: list[str]) -> Hashable:
    """Return a key for the scenario's random streams, ignoring the factors in `without`.

    It goes by values, so two labels for one value have the same streams.
    """
    factors = {name: value for name, value in scenario.values.items() if name not in without}
    return Streams(study.spec.seed, factors).entropy.tobytes()


def _layout(study: LoadedStudy, scenario: Scenario) -> Hashable:
    """Return a key that is equal for scenarios whose shared random numbers each go to the same replicate.

    That may fail where many replicates come from one stream. With n = 10, the second replicate gets the draws 11 to 20,
    which go to the first one with n = 20.
    """
    if not study.spec.common_random_numbers:
        return None
    methods = [method.use for method in study.methods if method.keys.batch]
    has_random_batches = any(not isinstance(use, str) and "rng" in use.parameters for use in methods)
    if has_random_batches or (study.spec.generate and study.spec.generate.batch):
        return _stream(study, scenario, [])
    if study.generator:
        return None
    generator = builtin_generator(study, scenario)
    return *generator.sizes, *((population.name, population.shapes) for population in generator.populations)
