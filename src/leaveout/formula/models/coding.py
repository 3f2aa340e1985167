"""Turn a model's terms into named columns, once the levels of its categorical variables are known.

A categorical variable loses its first level wherever the terms before it already span that, so that the columns are
not collinear. Its other columns are then named as in `g[T.b]`.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, product

from leaveout.formula.nodes import FormulaError, Model, Regressor
from leaveout.messages import Unsupported, suggest

MAX_COEFFICIENTS = 2000
MAX_CELLS = 2**27
"""The most numbers in a model's columns, which then take a gigabyte."""

Levels = Sequence[tuple[str, float]]
"""A variable's labels in order, each with the number that stands for it in the data."""
Block = dict[int, bool]
"""A group of a term's columns: maps each categorical variable's number to whether it keeps its first level."""


class UnfitModel(Unsupported):
    """A model that these rows cannot support, although other rows might."""


def coded(model: Model, levels: Mapping[int, Levels], n: int) -> Model:
    """The model with its regressors filled in, for n rows. `levels` maps categorical variables' numbers to levels."""
    for number, variable_levels in levels.items():
        if len(variable_levels) < 2:
            label = model.variables[number].label
            raise UnfitModel(f"{label} is constant: it has only one level in the rows used. Remove it from the model.")
    blocks = list(_blocks(model, levels))
    count = sum(_width(block, levels) for _, block in blocks)
    if count > MAX_COEFFICIENTS or count * n > MAX_CELLS:
        raise _too_large(model, levels, count, n)

    regressors = []
    for term, block in blocks:
        choices = [_columns(model, number, levels, block) for number in term if number in block or number not in levels]
        for backwards in product(*reversed(choices)):  # so that the first variable changes fastest
            pieces = backwards[::-1]
            name = ":".join(piece.name for piece in pieces) or "Intercept"
            regressors.append(Regressor(name, tuple(part for piece in pieces for part in piece.parts)))
    labels = tuple((number, tuple(label for label, _ in in_order)) for number, in_order in levels.items())
    return replace(model, regressors=tuple(regressors), levels=labels)


def _width(block: Block, levels: Mapping[int, Levels]) -> int:
    """How many columns a block has."""
    return math.prod(len(levels[number]) - (0 if keeps_first else 1) for number, keeps_first in block.items())


def _blocks(model: Model, levels: Mapping[int, Levels]) -> Iterator[tuple[tuple[int, ...], Block]]:
    """Yield each term with its blocks of columns, which span just what the earlier terms do not."""
    spanned = set()
    for term in model.terms:
        categorical = [number for number in term if number in levels]
        if 2 ** len(categorical) > MAX_COEFFICIENTS:
            raise FormulaError(f"a model may have {MAX_COEFFICIENTS:,} coefficients, and this has more.")
        numeric = frozenset(term).difference(categorical)
        blocks: list[Block] = []
        for size in range(len(categorical) + 1):
            for subset in combinations(categorical, size):
                if numeric.union(subset) not in spanned:
                    spanned.add(numeric.union(subset))
                    _merge(blocks, dict.fromkeys(subset, False))
        for block in blocks:
            yield term, block


def _merge(blocks: list[Block], new: Block) -> None:
    """Add a block. If another lacks just one of its variables, the two become one with all that variable's levels."""
    for block in blocks:
        extra = new.keys() - block.keys()
        if len(extra) == 1 and block.items() <= new.items():
            (number,) = extra
            if not new[number]:
                blocks.remove(block)
                _merge(blocks, new | {number: True})
                return
    blocks.append(new)


def _columns(model: Model, number: int, levels: Mapping[int, Levels], block: Block) -> list[Regressor]:
    """The columns of one variable by itself."""
    label = model.variables[number].label
    if number not in levels:
        return [Regressor(label, ((number, None),))]
    if block[number]:
        return [Regressor(f"{label}[{level}]", ((number, code),)) for level, code in levels[number]]
    return [Regressor(f"{label}[T.{level}]", ((number, code),)) for level, code in levels[number][1:]]


def _too_large(model: Model, levels: Mapping[int, Levels], count: int, n: int) -> FormulaError:
    problem = (
        f"the model has {count:,} coefficients for {n:,} rows, which is too large for memory. "
        f"The limits are {MAX_COEFFICIENTS:,} coefficients, and {MAX_CELLS:,} for coefficients times rows."
    )
    if not levels:
        return FormulaError(f"{problem} Use fewer terms.")
    largest = max(levels, key=lambda number: len(levels[number]))
    label = model.variables[largest].label
    return FormulaError(f"{label} has {len(levels[largest]):,} levels, so {problem} Merge levels, or remove the term.")


def coefficient_called(model: Model, name: str) -> str:
    """The model's own spelling of a name, whose spaces may differ, and which may have ^ for **."""
    if name in model.names:
        return name
    alike = [known for known in model.names if _squeezed(known) == _squeezed(name)]
    if len(alike) == 1:
        return alike[0]
    message = f"the model has no coefficient {name!r}. {suggest(name, model.names)}"
    names_a_level = any(f"{variable.label}[" in name for variable in model.variables)
    raise UnfitModel(message) if names_a_level else FormulaError(message)


def _squeezed(name: str) -> str:
    return "".join(name.split()).replace("**", "^").replace("`", "")
