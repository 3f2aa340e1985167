"""How a study turns its replicates into summaries, as plain values that can be stored with its results."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from leaveout.results.stored import Results
from leaveout.study.pairing import all_partners, fallbacks
from leaveout.study.populations import builtin_generator
from leaveout.study.scenarios import Scenario
from leaveout.study.study import LoadedStudy
from leaveout.summaries.catalogue import Reference, Summary
from leaveout.usercode.seeds import Streams


@dataclass(frozen=True)
class Analysis:
    """Its lists go by the positions of the study's scenarios or methods, as blocks do."""

    summaries: list[Summary]
    constants: list[dict[str, float]]
    """For each scenario, the factors and constants that the summaries name."""
    null_values: list[dict[str, float]]
    """For each scenario, by statistic, or under "" for all."""
    options: list[dict[str, float]]
    """For each method, the options that it varies."""
    partners: list[dict[str, int]]
    """For each method, the one that each method's name means in its formulas."""
    fallbacks: list[int | None]
    has_common_failures: bool
    streams: list[int]
    """Scenarios with the same number share their random numbers."""
    layouts: list[int]
    """Those that also have the same number here use each random number in the same replicate."""

    @classmethod
    def of(cls, study: LoadedStudy) -> Analysis:
        names = {name for summary in study.summaries for name in summary.names}
        constants = []
        for scenario in study.scenarios:
            constants.append({name: value for name, value in study.known(scenario).items() if name in names})
        common = study.spec.common_random_numbers
        fallback_of = fallbacks(study)
        return cls(
            summaries=study.summaries,
            constants=constants,
            null_values=[_null_values(study, scenario) for scenario in study.scenarios],
            options=[method.known for method in study.methods],
            partners=[all_partners(study, method) for method in study.methods],
            fallbacks=[fallback_of.get(method) for method in range(len(study.methods))],
            has_common_failures=study.spec.failures == "common",
            streams=_numbered(_stream(study, scenario, common) for scenario in study.scenarios),
            layouts=_numbered(_layout(study, scenario) for scenario in study.scenarios),
        )

    @classmethod
    def stored_with(cls, results: Results) -> Analysis:
        """Results without a record get one that has no summaries, and takes the replicates as they are stored."""
        record = results.analysis_record
        if record:
            stored = cls(**record)
            return replace(stored, summaries=list(map(_summary, record["summaries"])))
        scenarios = range(1 + max(block.scenario for block in results.blocks))
        methods = range(1 + max(block.method for block in results.blocks))
        positions = {(block.labels["method"], block.method) for block in results.blocks}
        times = Counter(name for name, _ in positions)
        partners = {name: position for name, position in positions if times[name] == 1}
        return cls(
            summaries=[],
            constants=[{} for _ in scenarios],
            null_values=[{} for _ in scenarios],
            options=[{} for _ in methods],
            partners=[partners for _ in methods],
            fallbacks=[None for _ in methods],
            has_common_failures=False,
            streams=list(scenarios),
            layouts=list(scenarios),
        )

    def record(self) -> dict[str, Any]:
        """For analysis.json, where `stored_with` finds it."""
        return asdict(self)


def _summary(record: dict[str, Any]) -> Summary:
    references = []
    for fields in record["references"]:
        rebuilt = {"summary": _summary(fields["summary"]), "shared_names": tuple(fields["shared_names"])}
        references.append(Reference(**fields | rebuilt))
    return Summary(record["name"], record["formula"], tuple(references))


def _null_values(study: LoadedStudy, scenario: Scenario) -> dict[str, float]:
    return {statistic or "": value for statistic, value in study.null_values(scenario).items()}


def _numbered(keys: Iterable[Hashable]) -> list[int]:
    numbers: dict[Hashable, int] = {}
    return [numbers.setdefault(key, len(numbers)) for key in keys]


def _stream(study: LoadedStudy, scenario: Scenario, without: list[str]) -> Hashable:
    """Two labels for one value have the same streams too."""
    factors = {name: value for name, value in scenario.values.items() if name not in without}
    return np.asarray(Streams(study.spec.seed, factors).seed(0).entropy).tobytes()


def _layout(study: LoadedStudy, scenario: Scenario) -> Hashable:
    """Scenarios with equal layouts use each random number in the same replicate.

    That may fail where many replicates come from one stream. With n = 10, the second replicate gets the draws 11 to 20,
    which go to the first one with n = 20.
    """
    if not study.spec.common_random_numbers:
        return None
    methods = [method.use for method in study.methods if method.is_batch]
    has_random_batches = any(not isinstance(use, str) and "rng" in use.parameters for use in methods)
    if has_random_batches or (study.spec.generate and study.spec.generate.batch):
        return _stream(study, scenario, [])
    if study.generator:
        return None
    generator = builtin_generator(study, scenario)
    return *generator.sizes, *((population.name, population.shapes) for population in generator.populations)
