"""Expand the keys under `methods` into one `Method` for each name in `gives` and each choice of varied options."""

from itertools import compress, product
from typing import Any

from leaveout.messages import suggest
from leaveout.methods.builtin import BUILTINS
from leaveout.study.functions import FunctionFinder
from leaveout.study.places import Places
from leaveout.study.scenarios import Condition, Level, Scenario, read_levels
from leaveout.study.spec import ReservedKeys, StudyKeys
from leaveout.study.study import Method
from leaveout.usercode.protocol import UserFunction


class MethodReader:
    def __init__(
        self, spec: StudyKeys, spelled: Any, scenarios: list[Scenario], finder: FunctionFinder, places: Places
    ) -> None:
        self._spec = spec
        self._spelled = spelled
        self._scenarios = scenarios
        self._finder = finder
        self._places = places

    def read(self, statistics: list[str]) -> list[Method]:
        methods = [method for key in self._spec.methods for method in self._read(key, statistics)]
        keys: dict[str, str] = {}
        for method in methods:
            if keys.setdefault(method.name, method.key) != method.key:
                message = f"{keys[method.name]} and {method.key} both give a method {method.name!r}. Rename one."
                raise self._places.error(("methods", method.key), message)
        return methods

    def _read(self, key: str, statistics: list[str]) -> list[Method]:
        keys = self._spec.methods[key]
        use = self._use(key)
        self._check_keys(key, use)
        its_statistics = self._statistics(key, use, statistics)
        levels = []
        for option, values in keys.vary.items():
            spelled = self._spelled["methods"][key]["vary"][option]
            levels.append(read_levels(values, spelled, ("methods", key, "vary", option), self._places))
        combinations = [dict(zip(keys.vary, varied, strict=True)) for varied in product(*levels)]
        scenarios = self._only(key, keys.only, combinations)
        return [
            Method(
                name=name,
                key=key,
                use=use,
                fixed=dict(keys.model_extra or {}),
                varied=varied,
                statistics=its_statistics,
                may_fail=keys.may_fail,
                timeout=keys.timeout,
                gives=tuple(keys.gives),
                is_batch=keys.batch,
                fallback=keys.fallback,
                only=only,
                resources=keys.resources,
            )
            for name in keys.gives or [key]
            for varied, only in zip(combinations, scenarios, strict=True)
            if only is None or only
        ]

    def _use(self, key: str) -> str | UserFunction:
        keys = self._spec.methods[key]
        if keys.use in BUILTINS:
            return keys.use
        with self._places.blame("methods", key, "use", about=key):
            if not (self._finder.is_reference(keys.use) or ":" in keys.use):
                cure = f"{suggest(keys.use, BUILTINS)} Or write file.py:function."
                raise ValueError(f"there is no method {keys.use!r}. {cure}")
            return self._finder.find(keys.use, [keys.model_extra, keys.vary])

    def _check_keys(self, key: str, use: str | UserFunction) -> None:
        keys = self._spec.methods[key]
        with self._places.blame("methods", key, about=key):
            if isinstance(use, str) and (keys.gives or keys.batch):
                raise ValueError("`gives` and `batch` are for a function of your own. Take that key away.")
            for name in ReservedKeys.model_fields:
                if not isinstance(use, str) and name in list(use.parameters)[1:]:
                    raise ValueError(f"{use} has a parameter {name!r}, which is a key of every method. Rename it.")
            if keys.batch and keys.timeout:
                raise ValueError("`timeout` is for one replicate, and `batch` runs many at once. Keep one.")
            if len(set(keys.gives)) < len(keys.gives) or not all(name.strip() for name in keys.gives):
                raise ValueError("each method under `gives` needs a name of its own.")

    def _statistics(self, key: str, use: str | UserFunction, statistics: list[str]) -> list[str]:
        wanted = self._spec.methods[key].statistics or []
        is_per_statistic = isinstance(use, str) or "statistic" in use.parameters
        for name in wanted:
            if name not in statistics and (statistics or is_per_statistic):
                message = f"there is no statistic {name!r}. {suggest(name, statistics)}"
                raise self._places.error(("methods", key, "statistics"), message)
        if is_per_statistic and not statistics:
            message = f"{key} needs statistics. Add, say, `statistics: [mean]` to the study."
            raise self._places.error(("methods", key), message)
        return list(dict.fromkeys(wanted or statistics))

    def _only(
        self, key: str, formula: str | None, combinations: list[dict[str, Level]]
    ) -> list[frozenset[tuple[str, ...]] | None]:
        """Return the labels of the scenarios in which each combination of the varied options runs; None for all."""
        if formula is None:
            return [None] * len(combinations)
        axes = [combinations, [scenario.levels for scenario in self._scenarios]]
        with self._places.blame("methods", key, "only"):
            holds = Condition(axes, self._spec.constants).holds(formula).reshape(len(combinations), -1)
            if not holds.any():
                raise ValueError("this holds in no scenario. It should be true for those in which the method runs.")
        labels = [tuple(scenario.labels.values()) for scenario in self._scenarios]
        return [frozenset(compress(labels, row)) for row in holds]
