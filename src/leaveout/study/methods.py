"""A study's methods: one for each name in `gives`, and for each choice of the varied options."""

from collections.abc import Collection
from itertools import compress, product
from typing import Any

from leaveout.errors import suggest
from leaveout.simulation.functions.protocol import UserFunction
from leaveout.study.functions import FunctionFinder
from leaveout.study.keys import MethodKeys, ReservedKeys, StudyKeys
from leaveout.study.places import Places
from leaveout.study.scenarios import Condition, Level, Scenario, read_levels
from leaveout.study.study import Method


def read_methods(
    spec: StudyKeys, spelled: Any, scenarios: list[Scenario], finder: FunctionFinder, places: Places
) -> list[Method]:
    methods: list[Method] = []
    key_of: dict[str, str] = {}
    for key, keys in spec.methods.items():
        use = _use(key, keys, finder, places)
        with places.blame("methods", key, about=key):
            _check_keys(keys, use)
        statistics = _statistics(key, keys, use, spec.statistics, places)
        levels = [
            read_levels(values, spelled["methods"][key]["vary"][option], ("methods", key, "vary", option), places)
            for option, values in keys.vary.items()
        ]
        choices = [dict(zip(keys.vary, varied, strict=True)) for varied in product(*levels)]
        with places.blame("methods", key, "only"):
            running = _where_each_runs(keys.only, choices, scenarios, spec.constants)

        for name, (varied, only) in product(keys.gives or [key], running):
            if key_of.setdefault(name, key) != key:
                message = f"{key_of[name]} and {key} both give a method {name!r}. Rename one."
                raise places.error(("methods", key), message)
            methods.append(Method(len(methods), name, key, keys, use, varied, statistics, only))
    return methods


def _use(key: str, keys: MethodKeys, finder: FunctionFinder, places: Places) -> str | UserFunction:
    """Return a method's function, or the name of its built-in."""
    for name, interpreter, suffix in [("python", keys.python, ".py"), ("rscript", keys.rscript, ".R")]:
        with places.blame("methods", key, name, about=key):
            if interpreter is not None and f"{suffix.lower()}:" not in keys.use.lower():
                raise ValueError(f"`{name}` is for a function in a file. Write `use` as file{suffix}:function.")
            if interpreter == "":
                raise ValueError(f"`{name}` is empty. Give the path of a program.")
    with places.blame("methods", key, "use", about=key):
        if finder.is_reference(keys.use) or ":" in keys.use:
            return finder.find(keys.use, [keys.model_extra, keys.vary], keys.python or keys.rscript)
        from leaveout.study.builtin_methods import BUILTINS

        if keys.use not in BUILTINS:
            cure = f"{suggest(keys.use, BUILTINS)} Or write file.py:function."
            raise ValueError(f"there is no method {keys.use!r}. {cure}")
        return keys.use


def _check_keys(keys: MethodKeys, use: str | UserFunction) -> None:
    if isinstance(use, str) and (keys.gives or keys.batch):
        raise ValueError("`gives` and `batch` are for a function of your own. Take that key away.")
    for name in ReservedKeys.model_fields:
        if not isinstance(use, str) and name in list(use.parameters)[1:]:
            raise ValueError(f"{use} has a parameter {name!r}, which is a key of every method. Rename it.")
    if keys.batch and keys.timeout:
        raise ValueError("`timeout` is for one replicate, and `batch` runs many at once. Keep one.")
    if len(set(keys.gives)) < len(keys.gives) or not all(name.strip() for name in keys.gives):
        raise ValueError("each method under `gives` needs a name of its own.")


def _statistics(
    key: str, keys: MethodKeys, use: str | UserFunction, of_study: Collection[str], places: Places
) -> list[str]:
    """Return the statistics that a method takes."""
    is_per_statistic = isinstance(use, str) or "statistic" in use.parameters
    for name in keys.statistics or []:
        if name not in of_study and (of_study or is_per_statistic):
            message = f"there is no statistic {name!r}. {suggest(name, of_study)}"
            raise places.error(("methods", key, "statistics"), message)
    if is_per_statistic and not of_study:
        raise places.error(("methods", key), f"{key} needs statistics. Add, say, `statistics: [mean]` to the study.")
    return list(dict.fromkeys(keys.statistics or of_study))


def _where_each_runs(
    only: str | None, choices: list[dict[str, Level]], scenarios: list[Scenario], constants: dict[str, Any]
) -> list[tuple[dict[str, Level], frozenset[tuple[str, ...]] | None]]:
    """Return each choice of the varied options that runs anywhere, with the keys of its scenarios, or None for all."""
    if only is None:
        return [(choice, None) for choice in choices]
    axes = [choices, [scenario.levels for scenario in scenarios]]
    holds = Condition(axes, constants).holds(only).reshape(len(choices), -1)
    if not holds.any():
        raise ValueError("this holds in no scenario. It should be true for those in which the method runs.")
    keys = [scenario.key for scenario in scenarios]
    return [(choice, frozenset(compress(keys, row))) for choice, row in zip(choices, holds, strict=True) if row.any()]
