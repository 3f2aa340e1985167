"""A study that has been read and checked."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from leaveout.messages import described
from leaveout.study.layout import DEFAULT_VIEW
from leaveout.study.scenarios import Level, Scenario, numeric
from leaveout.study.spec import StudyFile
from leaveout.study.yaml import Source
from leaveout.summaries.catalogue import Summary
from leaveout.usercode.python import Function, Input
from leaveout.views.keys import Figure, Table

Truth = float | str | Function
"""A number, a formula of the factors, or a function."""


@dataclass(frozen=True)
class Method:
    """A method of the file, with one value of each option that it varies."""

    name: str
    use: str | Function
    """The name of a built-in, or a function."""
    fixed: dict[str, Any]
    varied: dict[str, Level]
    statistics: list[str]
    may_fail: bool
    timeout: float | None

    @property
    def options(self) -> dict[str, Any]:
        return self.fixed | {name: level.value for name, level in self.varied.items()}

    @property
    def labels(self) -> dict[str, str]:
        return {name: level.label for name, level in self.varied.items()}

    @property
    def known(self) -> dict[str, float]:
        """The numbers that a summary may use. A fixed option is none, or `se_of_se: false` would pass for a column."""
        return numeric({name: level.value for name, level in self.varied.items() if not isinstance(level.value, bool)})

    def __str__(self) -> str:
        return f"{self.name} ({described(self.labels)})" if self.varied else self.name


@dataclass(frozen=True)
class Study:
    name: str
    source: Source
    spec: StudyFile
    """The file's own keys."""
    scenarios: list[Scenario]
    inputs: dict[str, Input]
    generator: Function | None
    statistics: dict[str, str]
    """Formulas by name."""
    methods: list[Method]
    truths: dict[str | None, Truth]
    """By statistic, or under None for all."""
    summaries: list[Summary]

    @property
    def title(self) -> str:
        return self.spec.title or self.name

    @property
    def spelled(self) -> Any:
        return self.source.spelled

    @property
    def tables(self) -> dict[str, Table]:
        return self.spec.tables or {DEFAULT_VIEW: Table()}

    @property
    def figures(self) -> dict[str, Figure]:
        return self.spec.figures or {DEFAULT_VIEW: Figure()}

    @cached_property
    def factors(self) -> dict[str, list[str]]:
        """Each factor's labels, in the file's order."""
        order = {place: index for index, place in enumerate(self.source.lines)}
        factors = {}
        for name in self.scenarios[0].levels:
            levels = sorted((scenario.levels[name] for scenario in self.scenarios), key=lambda own: order[own.place])
            factors[name] = list(dict.fromkeys(level.label for level in levels))
        return factors

    @cached_property
    def varied(self) -> dict[str, list[str]]:
        """The labels of each option that some method varies."""
        names = dict.fromkeys(name for method in self.methods for name in method.varied)
        return {name: list(dict.fromkeys(m.labels[name] for m in self.methods if name in m.varied)) for name in names}

    def dimensions(self, statistics: list[str]) -> dict[str, list[str]]:
        """The results' label columns, in order, with their labels. `statistics` are those that methods gave."""
        named = [name for name in dict.fromkeys([*self.statistics, *statistics]) if name and name in statistics]
        methods = list(dict.fromkeys(method.name for method in self.methods))
        return self.factors | self.varied | ({"statistic": named} if named else {}) | {"method": methods}

    def settings(self, scenario: Scenario) -> dict[str, Any]:
        settings = self.spec.constants | scenario.values
        if isinstance(n := settings.get("n"), float) and n.is_integer():  # YAML reads 1e4 as a float
            settings["n"] = int(n)
        return settings

    def known(self, scenario: Scenario) -> dict[str, float]:
        """The numbers that a formula of the factors may use."""
        return {"level": self.spec.level} | numeric(self.settings(scenario))
