"""A model's terms: how they are written, as in `y ~ a * b - 1`, and the columns that they stand for."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, pairwise, product

from leaveout.errors import Unsupported, suggest
from leaveout.formula.nodes import FormulaError, Model, Node, Regressor, Variable
from leaveout.formula.tokens import Token, closing_bracket, source_of, split_at

# Read what stands between a model's brackets, such as `y ~ a * b - 1`, in the notation of Wilkinson and Rogers.

MAX_TERMS = 500

Term = tuple[int, ...]
"""The variables that are multiplied, by their numbers. The intercept has none."""

_INTERCEPT: Term = ()
_USAGE = "Join terms with +, : or *, and put arithmetic inside I(), as in I(x^2)."


def read_model(name: str, tokens: Sequence[Token], read: Callable[[str], Node]) -> tuple[tuple[Node, ...], Model]:
    """The response followed by the variables, and the model. `read` parses an ordinary formula."""
    sides = split_at(tokens, "~")
    if len(sides) != 2 or not all(sides):
        raise FormulaError(f"write {name} with a response, one ~ and its terms, as in {name}(y ~ x + z).")
    left, right = sides
    if left[0].word == "I" and len(left) > 1 and closing_bracket(left, 1) == len(left) - 1:
        left = left[1:]
    response = read(source_of(left))
    reader = _TermReader(read)
    terms = sorted(reader.sum(right, [_INTERCEPT], is_outermost=True), key=len)
    if not terms:
        raise FormulaError(f"{name} has no terms left.")

    used = sorted({variable for term in terms for variable in term})
    terms = [tuple(used.index(variable) for variable in term) for term in terms]
    variables = [reader.variables[number] for number in used]
    for variable, node in variables:
        if node == response:
            raise FormulaError(f"{variable.label} is the response of {name}, so it cannot be a term too.")
    model = Model(tuple(variable for variable, _ in variables), tuple(terms))
    return (response, *(node for _, node in variables)), model


class _TermReader:
    def __init__(self, read: Callable[[str], Node]) -> None:
        self._read = read
        self.variables: list[tuple[Variable, Node]] = []

    def sum(self, tokens: Sequence[Token], terms: list[Term], is_outermost: bool = False) -> list[Term]:
        """Add each part of a sum to `terms`, or remove it, and return the result. Adding 0 removes the intercept."""
        parts = split_at(tokens, "+", "-", keep=True)
        for part in filter(None, parts):  # a sign at the start leaves an empty part before it
            is_added = part[0].word != "-"
            unsigned = part[1:] if part[0].word in ("+", "-") else part
            words = [token.word for token in unsigned]
            if words == ["1"] or (words == ["0"] and is_outermost):
                changed = [_INTERCEPT]
                if words == ["0"]:
                    is_added = not is_added
            else:
                changed = self._crossing(unsigned)
            if is_added:
                terms = _distinct([*terms, *changed])
            else:
                removed = set(map(frozenset, changed))
                terms = [term for term in terms if frozenset(term) not in removed]
        return terms

    def _crossing(self, tokens: Sequence[Token]) -> list[Term]:
        """Expand a crossing into its terms: a * b is a + b + a:b."""
        terms: list[Term] = []
        for part in split_at(tokens, "*"):
            others = self._interaction(part)
            terms = _distinct([*terms, *others, *_products(terms, others)])
        return terms

    def _interaction(self, tokens: Sequence[Token]) -> list[Term]:
        terms = [_INTERCEPT]
        for part in split_at(tokens, ":"):
            terms = _products(terms, self._atom(part))
        return terms

    def _atom(self, tokens: Sequence[Token]) -> list[Term]:
        if not tokens:
            raise FormulaError(f"a term of the model is missing. {_USAGE}")
        first = tokens[0]
        last = len(tokens) - 1
        if first.word == "(" and last > 1 and closing_bracket(tokens, 0) == last:
            return self.sum(tokens[1:-1], [])
        is_call = last > 2 and first.kind == "name" and tokens[1].word == "(" and closing_bracket(tokens, 1) == last
        is_name = first.kind in ("name", "quoted") and all(token.is_part_of_name for token in tokens)
        if not (is_call or is_name):
            raise FormulaError(f"cannot read the term {source_of(tokens)!r}. {_USAGE}")
        is_wrapped = is_call and first.word in ("C", "I")
        if is_wrapped and len(split_at(tokens[2:-1], ",")) > 1:
            raise FormulaError(f"{first.word}() takes 1 argument.")
        node = self._read(source_of(tokens[2:-1] if is_wrapped else tokens))
        label = _spaced(tokens) if is_call else source_of(tokens).strip("`")
        entry = Variable(label, is_categorical=is_call and first.word == "C"), node
        if entry not in self.variables:
            self.variables.append(entry)
        return [(self.variables.index(entry),)]


def _products(first: list[Term], second: list[Term]) -> list[Term]:
    return _distinct(tuple(dict.fromkeys(a + b)) for a in first for b in second)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    """The terms without duplicates, where a:b and b:a are one term."""
    distinct: dict[frozenset[int], Term] = {}
    for term in terms:
        distinct.setdefault(frozenset(term), term)
        if len(distinct) > MAX_TERMS:
            raise FormulaError(f"a model may have {MAX_TERMS} terms, and this has more.")
    return list(distinct.values())


def _spaced(tokens: Sequence[Token]) -> str:
    """A call's source text with Python's usual spacing, which is how statsmodels names its coefficient."""
    label = tokens[0].word
    is_sign = False
    for before, token in pairwise(tokens):
        is_call = token.word == "(" and before.is_operand
        is_tight = is_sign or is_call or before.word in ("(", ".", "=") or token.word in (")", ",", ".", "=")
        label += token.word if is_tight else f" {token.word}"
        is_sign = token.word in ("+", "-") and not before.is_operand
    return label


# Turn a model's terms into named columns, once the levels of its categorical variables are known.
# A categorical variable loses its first level wherever the terms before it already span that, so that the columns are
# not collinear. Its other columns are then named as in `g[T.b]`.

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
