"""The settings of the built-in generator: a scenario's `population`, spelled as in SciPy, and its `n` or `sizes`."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np

from leaveout.formula.known import number, parse_call
from leaveout.messages import counted, listed, suggest
from leaveout.resampling.checks import whole_number
from leaveout.simulation.generate import DIRECT, BuiltinGenerator, Population, frozen
from leaveout.study.scenarios import Scenario, numeric
from leaveout.study.study import LoadedStudy

_ALIASES = {"normal": "norm", "exponential": "expon", "lognormal": "lognorm", "binomial": "binom"}


def builtin_generator(study: LoadedStudy, scenario: Scenario) -> BuiltinGenerator:
    settings = study.settings(scenario)
    known = numeric(settings)
    has_sizes = "sizes" in settings
    size_name = "sizes" if has_sizes else "n"
    missing = [name for name in ("population", size_name) if name not in settings]
    if missing:
        message = f"the study needs `generate: file.py:function`, or {listed(missing)} as a factor or constant."
        raise study.places.error(("grid",), message)

    def blame(name: str) -> AbstractContextManager[None]:
        place = scenario.levels[name].place if name in scenario.levels else ("constants", name)
        return study.places.blame(*place, about=name)

    with blame(size_name):
        sizes = _read_sizes(settings["sizes"] if has_sizes else [settings["n"]], known)
    with blame("population"):
        texts = settings["population"]
        if not isinstance(texts, list):
            texts = [texts] * len(sizes)
        elif not has_sizes:
            sizes *= len(texts)
        if len(texts) != len(sizes) or not texts:
            raise ValueError(f"there are {len(texts)} for {counted(len(sizes), 'group')}. Give one, or one each.")
        populations = [read_population(text, known) for text in texts]
    return BuiltinGenerator(populations, sizes, is_tuple=has_sizes or len(sizes) > 1)


def _read_sizes(given: Any, known: Mapping[str, float]) -> list[int]:
    if not (isinstance(given, list) and given):
        raise ValueError("each level must be a list. Write sizes: [[10, 10]] for one design of two groups.")
    return [whole_number("a size", number(n, known) if isinstance(n, str) else n, 1) for n in given]


def read_population(text: Any, known: Mapping[str, float]) -> Population:
    if not isinstance(text, str):
        raise ValueError(f'{text!r} is no distribution. Write, say, "norm(0, 1)".')
    call = parse_call(text)
    name = call.name.removeprefix("scipy.").removeprefix("stats.")
    parameters = DIRECT[name][0] if name in DIRECT else _scipys_parameters(name)
    arguments, keywords = call.numbers(known)
    given = dict(zip(parameters, arguments, strict=False)) | keywords
    shapes = [parameter for parameter in parameters if parameter not in ("loc", "scale")]
    if len(given) < len(arguments) + len(keywords) or not set(shapes) <= set(given) <= set(parameters):
        raise ValueError(f"{name} takes {listed(parameters)}, each once; only loc and scale may be left out.")
    # SciPy's discrete distributions want their counts as integers.
    values = tuple(int(given[shape]) if given[shape].is_integer() else given[shape] for shape in shapes)
    population = Population(name, values, given.get("loc", 0), given.get("scale"))
    if not _is_valid(population):
        raise ValueError(f"the parameters of {text} are out of range. See scipy.stats.{name}.")
    return population


def _is_valid(population: Population) -> bool:
    if population.scale is not None and population.scale <= 0:
        return False
    if population.needs_scipy:
        return not np.isnan(frozen(population).support()[0])
    return all(shape > 0 for shape in population.shapes)


@cache
def _scipys_parameters(name: str) -> list[str]:
    import scipy.stats

    kinds = scipy.stats.rv_continuous | scipy.stats.rv_discrete
    distributions = {key: value for key, value in vars(scipy.stats).items() if isinstance(value, kinds)}
    if name not in distributions:
        cure = suggest(_ALIASES.get(name.lower(), name), distributions)
        raise ValueError(f"SciPy has no distribution {name!r}. {cure}")
    shapes = (distributions[name].shapes or "").replace(",", " ").split()
    is_continuous = isinstance(distributions[name], scipy.stats.rv_continuous)
    return [*shapes, "loc", "scale"] if is_continuous else [*shapes, "loc"]
