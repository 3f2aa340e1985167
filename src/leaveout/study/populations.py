"""The populations of the built-in generator: SciPy's distributions, spelled as in SciPy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.formula.known import parse_call
from leaveout.messages import listed, suggest

Shape = tuple[int, int]

# Importing scipy.stats takes longer than most jobs. These give the same draws as it does.
_DIRECT: dict[str, tuple[list[str], Callable[..., NDArray[Any]]]] = {
    "norm": (["loc", "scale"], lambda rng, size: rng.standard_normal(size)),
    "expon": (["loc", "scale"], lambda rng, size: rng.standard_exponential(size)),
    "uniform": (["loc", "scale"], lambda rng, size: rng.uniform(0, 1, size)),
    "gamma": (["a", "loc", "scale"], lambda rng, size, a: rng.standard_gamma(a, size)),
}
_ALIASES = {"normal": "norm", "exponential": "expon", "lognormal": "lognorm", "binomial": "binom"}


@dataclass(frozen=True)
class Population:
    name: str
    shapes: tuple[float, ...]
    loc: float = 0
    scale: float | None = None

    @property
    def needs_scipy(self) -> bool:
        return self.name not in _DIRECT

    def draw(self, rng: np.random.Generator, size: Shape) -> NDArray[Any]:
        if self.needs_scipy:
            return np.asarray(_frozen(self).rvs(size=size, random_state=rng))
        return np.asarray(_DIRECT[self.name][1](rng, size, *self.shapes) * (self.scale or 1) + self.loc)


def read_population(text: Any, known: Mapping[str, float]) -> Population:
    if not isinstance(text, str):
        raise ValueError(f'{text!r} is no distribution. Write, say, "norm(0, 1)".')
    call = parse_call(text)
    name = call.name.removeprefix("scipy.").removeprefix("stats.")
    names = _DIRECT[name][0] if name in _DIRECT else _parameters(name)
    arguments, keywords = call.numbers(known)
    given = dict(zip(names, arguments, strict=False)) | keywords
    shapes = [own for own in names if own not in ("loc", "scale")]
    if len(given) < len(arguments) + len(keywords) or not set(shapes) <= set(given) <= set(names):
        raise ValueError(f"{name} takes {listed(names)}, each once; only loc and scale may be left out.")
    # SciPy's discrete distributions want their counts as integers.
    values = tuple(int(given[own]) if given[own].is_integer() else given[own] for own in shapes)
    population = Population(name, values, given.get("loc", 0), given.get("scale"))
    if not _is_valid(population):
        raise ValueError(f"the parameters of {text} are out of range. See scipy.stats.{name}.")
    return population


def _is_valid(population: Population) -> bool:
    if population.scale is not None and population.scale <= 0:
        return False
    if population.needs_scipy:
        return not np.isnan(_frozen(population).support()[0])
    return all(shape > 0 for shape in population.shapes)


@cache
def _frozen(population: Population) -> Any:
    import scipy.stats

    scale = {} if population.scale is None else {"scale": population.scale}
    return getattr(scipy.stats, population.name)(*population.shapes, loc=population.loc, **scale)


@cache
def _parameters(name: str) -> list[str]:
    import scipy.stats

    kinds = scipy.stats.rv_continuous | scipy.stats.rv_discrete
    known = {key: value for key, value in vars(scipy.stats).items() if isinstance(value, kinds)}
    if name not in known:
        raise ValueError(f"SciPy has no distribution {name!r}. {suggest(_ALIASES.get(name.lower(), name), known)}")
    shapes = known[name].shapes.replace(",", " ").split() if known[name].shapes else []
    return [*shapes, "loc", *(["scale"] if isinstance(known[name], scipy.stats.rv_continuous) else [])]
