"""A study that has been read and checked."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

from leaveout.errors import described
from leaveout.formula.written_calls import number
from leaveout.reporting.cells import Dimensions, read_words
from leaveout.reporting.keys import Figure, Table
from leaveout.reporting.layout import Layout
from leaveout.reporting.summaries.catalogue import OUTPUT_COLUMNS, Summary
from leaveout.simulation.functions.opened_files import FileRecord
from leaveout.simulation.functions.protocol import Input, UserFunction
from leaveout.study.keys import MethodKeys, Resources, ShardKeys, Solve, StudyKeys
from leaveout.study.places import Place, Places
from leaveout.study.scenarios import Level, Scenario, meaning_of, numeric
from leaveout.study.validation import clashes

DEFAULT_VIEW = "summary"
"""The name of the table, and of the figure, of a study that names none."""

Truth = float | str | UserFunction
"""A number, a formula of the factors, or a function."""


@dataclass(frozen=True)
class Method:
    """A method of the study, with one value of each option that it varies."""

    position: int
    """Its index among the study's methods."""
    name: str
    key: str
    """Its key under `methods`, which differs from the name where one function `gives` several methods."""
    keys: MethodKeys
    """What the study has under that key."""
    use: str | UserFunction
    """The name of a built-in, or a function."""
    varied: dict[str, Level]
    statistics: list[str]
    only: frozenset[tuple[str, ...]] | None
    """The keys of the scenarios in which it runs, or None for all."""

    @property
    def given(self) -> str:
        """Its name among the methods that its function `gives`, or "" if the function has no `gives`."""
        return self.name if self.keys.gives else ""

    @property
    def resources(self) -> Resources | None:
        return self.keys.resources

    def runs_in(self, scenario: Scenario) -> bool:
        return self.only is None or scenario.key in self.only

    @property
    def options(self) -> dict[str, Any]:
        return (self.keys.model_extra or {}) | {name: level.value for name, level in self.varied.items()}

    def place_of(self, option: str) -> Place:
        return self.varied[option].place if option in self.varied else ("methods", self.key, option)

    @property
    def labels(self) -> dict[str, str]:
        return {name: level.label for name, level in self.varied.items()}

    @property
    def known(self) -> dict[str, float]:
        """The varied options that a summary may use as numbers.

        Fixed options are left out, or `se_of_se: false` would pass for a column.
        """
        return numeric({name: level.value for name, level in self.varied.items() if not isinstance(level.value, bool)})

    def __str__(self) -> str:
        return f"{self.name} ({described(self.labels)})" if self.varied else self.name


@dataclass(frozen=True)
class LoadedStudy:
    name: str
    folder: Path
    """The folder that the study's paths are relative to."""
    spec: StudyKeys
    spelled: dict[str, Any]
    """Its keys, with each scalar as text."""
    text: str
    """The study's source text, or its keys as JSON, for the record."""
    places: Places
    scenarios: list[Scenario]
    inputs: dict[str, Input]
    setups: dict[str, UserFunction]
    generator: UserFunction | None
    statistics: dict[str, str]
    """Formulas by name."""
    methods: list[Method]
    truths: dict[str | None, Truth]
    """The truths by statistic, or under None for all statistics."""
    summaries: list[Summary]
    summary_functions: dict[str, UserFunction]
    """The function of each summary that is one, by the summary's name."""
    per_replicate: list[Summary]
    cases_file: str | None = None
    """The table that its cases were read from, if any."""

    @property
    def title(self) -> str:
        return self.spec.title or self.name

    @property
    def file(self) -> Path | None:
        return self.places.file

    @property
    def solve(self) -> Solve:
        """The key `solve`, of a study that has it."""
        assert self.spec.solve
        return self.spec.solve

    @property
    def tables(self) -> dict[str, Table]:
        tables = self.spec.tables or {DEFAULT_VIEW: Table()}
        return {name: table.with_study_labels(self.spec.labels) for name, table in tables.items()}

    @property
    def figures(self) -> dict[str, Figure]:
        figures = self.spec.figures or {DEFAULT_VIEW: Figure()}
        return {name: figure.in_study(self.spec.labels, self.spec.style) for name, figure in figures.items()}

    def check_labels(self, dimensions: Dimensions) -> None:
        """Refuse any of the study's `labels` that is for no name, level or column of a figure."""
        columns = [name for figure in self.spec.figures.values() for name in figure.replicate_columns]
        columns = [*OUTPUT_COLUMNS, *columns, *(name.rpartition(".")[2] for name in columns)]
        for key, given in self.spec.labels.items():
            with self.places.blame("labels", key):
                read_words({key: given}, dimensions, columns)

    @property
    def functions(self) -> list[UserFunction]:
        parts = [*self.setups.values(), self.generator, *(method.use for method in self.methods), *self.truths.values()]
        parts += self.summary_functions.values()
        return [part for part in parts if isinstance(part, UserFunction)]

    @cached_property
    def clashes(self) -> dict[str, dict[str, str]]:
        """The names that a method's columns may not have, each with its error message, by the method's key."""
        return {key: clashes(self.spec, self.places, key) for key in self.spec.methods}

    def with_files_read(self, layout: Layout) -> LoadedStudy:
        """The study with fingerprints that cover the data files that its functions have read for these results."""
        record = FileRecord(self.folder.resolve(), layout.files_read)
        recorded = {id(function): function for function in self.functions}
        recorded = {key: function.with_record(record) for key, function in recorded.items()}

        def updated(part: Any) -> Any:
            return recorded.get(id(part), part)

        return replace(
            self,
            setups={name: updated(setup) for name, setup in self.setups.items()},
            generator=updated(self.generator),
            methods=[replace(method, use=updated(method.use)) for method in self.methods],
            truths={statistic: updated(truth) for statistic, truth in self.truths.items()},
            summary_functions={name: updated(function) for name, function in self.summary_functions.items()},
        )

    @property
    def shard(self) -> ShardKeys | None:
        """The size of a job as the study sets it, or None to let the run choose."""
        return self.spec.shard

    @cached_property
    def method_names(self) -> list[str]:
        return list(dict.fromkeys(method.name for method in self.methods))

    @cached_property
    def partners(self) -> list[dict[str, int]]:
        """For each method, the position of the method that each name refers to, as in `student.estimate`.

        That is the one method of that name which agrees with it on the options that both vary.
        """
        by_name: dict[str, list[Method]] = defaultdict(list)
        by_options: dict[tuple[str, ...], list[Method]] = defaultdict(list)
        for method in self.methods:
            by_name[method.name].append(method)
            by_options[tuple(method.varied)].append(method)
        partners: list[dict[str, int]] = [{} for _ in self.methods]
        for (name, namesakes), (options, methods) in product(by_name.items(), by_options.items()):
            shared = [option for option in options if option in namesakes[0].varied]
            positions = defaultdict(list)
            for other in namesakes:
                positions[tuple(meaning_of(other.varied[option].label) for option in shared)].append(other.position)
            for method in methods:
                matches = positions[tuple(meaning_of(method.varied[option].label) for option in shared)]
                if len(matches) == 1:
                    partners[method.position][name] = matches[0]
        return partners

    def summaries_giving(self, labels: Collection[str]) -> list[Summary]:
        """Return the summaries that have rows with any of these labels under `summary`."""
        return [summary for summary in self.summaries if any(map(summary.gives, labels))]

    @cached_property
    def scenario_by_key(self) -> dict[tuple[str, ...], Scenario]:
        return {scenario.key: scenario for scenario in self.scenarios}

    @cached_property
    def factors(self) -> dict[str, list[str]]:
        """Each factor's labels, in the study's order."""
        factors = {}
        for name in self.scenarios[0].levels:
            levels = sorted((scenario.levels[name] for scenario in self.scenarios), key=lambda level: level.position)
            factors[name] = list(dict.fromkeys(level.label for level in levels))
        return factors

    @cached_property
    def varied(self) -> dict[str, list[str]]:
        """The labels of each option that some method varies."""
        varied: dict[str, list[str]] = {}
        for name, label in dict.fromkeys(pair for method in self.methods for pair in method.labels.items()):
            varied.setdefault(name, []).append(label)
        return varied

    def dimensions(self, given: list[str]) -> dict[str, list[str]]:
        """The results' label columns, in order, with their labels. `given` are the statistics that methods gave."""
        dimensions = self.factors | self.varied
        named = set(given) - {""}
        statistics = [name for name in dict.fromkeys([*self.statistics, *given]) if name in named]
        if statistics:
            dimensions["statistic"] = statistics
        dimensions["method"] = self.method_names
        return dimensions

    def settings(self, scenario: Scenario) -> dict[str, Any]:
        settings = self.spec.constants | scenario.values
        n = settings.get("n")
        if isinstance(n, float) and n.is_integer():  # YAML reads 1e4 as a float
            settings["n"] = int(n)
        return settings

    def known(self, scenario: Scenario) -> dict[str, float]:
        """The numbers that a formula of the factors may use."""
        return {"level": self.spec.level} | numeric(self.settings(scenario))

    def null_values(self, scenario: Scenario) -> dict[str | None, float]:
        """Return the null values that tests and `rejection` use: by statistic, or under None for all."""
        values = {}
        for statistic, value in by_statistic(self.spec.null_value):
            with self.places.blame(*item_place("null_value", statistic)):
                values[statistic] = number(value, self.known(scenario)) if isinstance(value, str) else value
        return values


def by_statistic(value: Any) -> list[tuple[str | None, Any]]:
    """The items of `truth` or `null_value`. A single value is under None, and serves every statistic."""
    return list(value.items()) if isinstance(value, dict) else [(None, value)]


def numbered(values: list[Any]) -> dict[str, Any]:
    """Return a list's values as a mapping from the statistics "1", "2", …."""
    return {str(position): value for position, value in enumerate(values, 1)}


def item_place(key: str, statistic: str | None) -> Place:
    """Return the place in the study of one item of `truth` or `null_value`."""
    return (key,) if statistic is None else (key, statistic)
