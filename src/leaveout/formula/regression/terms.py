"""A model's terms: how they are written, as in `y ~ a * b - 1`, and the columns that they stand for."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, pairwise, product

from leaveout.errors import Unsupported, suggest
from leaveout.formula.nodes import Apply, FormulaError, Model, Node, Number, Regressor, Variable
from leaveout.formula.tokens import Token, closing_bracket, source_of, split_at

# Reading the terms, in the notation of Wilkinson and Rogers. Fixed effects follow a bar, as in fixest.

MAX_TERMS = 500

Term = tuple[int, ...]
"""The variables that are multiplied, by their numbers. The intercept has none."""

_INTERCEPT: Term = ()
_USAGE = "Join terms with +, : or *, and put arithmetic inside I(), as in I(x^2)."
_EFFECTS_USAGE = "Write fixed effects as in y ~ x | firm + year, or state:year. For 'a or b', write I(a or b)."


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
    slopes, *after_bars = split_at(right, "|")
    if len(after_bars) > 1 or not all([slopes, *after_bars]):
        raise FormulaError(f"{name} takes one bar, with terms on both sides. {_EFFECTS_USAGE}")
    terms = sorted(reader.sum(slopes, [_INTERCEPT], is_outermost=True), key=len)
    absorbed = [factor for tokens in after_bars for factor in reader.factors(tokens)]
    if absorbed and not any(terms):
        raise FormulaError(f"{name} gives only the slopes beside fixed effects, so it needs a term before the bar.")
    if not terms:
        raise FormulaError(f"{name} has no terms left.")

    used = sorted({variable for term in [*terms, *absorbed] for variable in term})
    terms, absorbed = ([tuple(map(used.index, term)) for term in side] for side in (terms, absorbed))
    variables = [reader.variables[number] for number in used]
    for variable, node in variables:
        if node == response:
            raise FormulaError(f"{variable.label} is the response of {name}, so it cannot be a term too.")
    if reader.offsets:
        variables.append((Variable("offset", False), Apply("+", (Number(0), *reader.offsets))))
    offset = len(used) if reader.offsets else None
    model = Model(tuple(variable for variable, _ in variables), tuple(terms), absorbed=tuple(absorbed), offset=offset)
    return (response, *(node for _, node in variables)), model


class _UnreadableTerm(FormulaError):
    """Tokens that are no name and no call, where a term should be."""


class _TermReader:
    def __init__(self, read: Callable[[str], Node]) -> None:
        self._read = read
        self.variables: list[tuple[Variable, Node]] = []
        self.offsets: list[Node] = []

    def factors(self, tokens: Sequence[Token]) -> list[Term]:
        """The factors after the bar."""
        with suppress(_UnreadableTerm):
            factors = [term for part in split_at(tokens, "+") for term in self._interaction(part)]
            if factors and all(factors):
                return factors
        raise FormulaError(f"cannot read the fixed effects {source_of(tokens)!r}. {_EFFECTS_USAGE}")

    def sum(self, tokens: Sequence[Token], terms: list[Term], is_outermost: bool = False) -> list[Term]:
        """Add each part of a sum to `terms`, or remove it, and return the result. Adding 0 removes the intercept."""
        parts = split_at(tokens, "+", "-", keep=True)
        for part in filter(None, parts):  # a sign at the start leaves an empty part before it
            is_added = part[0].word != "-"
            unsigned = part[1:] if part[0].word in ("+", "-") else part
            words = [token.word for token in unsigned]
            if is_outermost and is_added and _called(unsigned) == "offset":
                self.offsets.append(self._read(source_of(unsigned[2:-1])))
                continue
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
            raise _UnreadableTerm(f"a term of the model is missing. {_USAGE}")
        first = tokens[0]
        last = len(tokens) - 1
        if first.word == "(" and last > 1 and closing_bracket(tokens, 0) == last:
            if len(split_at(tokens[1:-1], "|")) > 1:
                raise FormulaError(f"random effects such as {source_of(tokens)} cannot be fitted. {_EFFECTS_USAGE}")
            return self.sum(tokens[1:-1], [])
        function = _called(tokens)
        is_name = first.kind in ("name", "quoted") and all(token.is_part_of_name for token in tokens)
        if not (function or is_name):
            raise _UnreadableTerm(f"cannot read the term {source_of(tokens)!r}. {_USAGE}")
        if function == "offset":
            raise FormulaError("an offset is added as a term of its own, as in y ~ x + offset(log(t)).")
        inner, *options = split_at(tokens[2:-1], ",") if function in ("C", "I") else [tokens]
        if options and function == "I":
            raise FormulaError("I() takes 1 argument.")
        label = _spaced(tokens) if function else source_of(tokens).strip("`")
        variable = Variable(label, function == "C", _reference(options) if options else None)
        entry = variable, self._read(source_of(inner))
        if entry not in self.variables:
            self.variables.append(entry)
        return [(self.variables.index(entry),)]


def _called(tokens: Sequence[Token]) -> str | None:
    """The function's name, if the tokens are one call."""
    last = len(tokens) - 1
    is_call = last > 2 and tokens[0].kind == "name" and tokens[1].word == "(" and closing_bracket(tokens, 1) == last
    return tokens[0].word if is_call else None


def _reference(options: Sequence[Sequence[Token]]) -> str | float:
    """The level that follows the variable in C(): a text, or a number."""
    match options:
        case [[Token("text", text)]]:
            return text[1:-1]
        case [[Token("number", digits)]]:
            return float(digits)
        case [[Token("symbol", "-"), Token("number", digits)]]:
            return -float(digits)
    raise FormulaError('C() takes a variable, and may take its reference level, as in C(g, "placebo") or C(dose, 0).')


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


# From terms to named columns, once the levels are known
#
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


def coded(model: Model, levels: Mapping[int, Levels], n: int, constant: Sequence[set[int]] = ()) -> Model:
    """The model with its regressors filled in, for n rows. `levels` maps categorical variables' numbers to levels.

    `constant` has a set for each absorbed factor: the variables that are constant within its levels.
    """
    for number, variable_levels in levels.items():
        if len(variable_levels) < 2:
            label = model.variables[number].label
            raise UnfitModel(f"{label} is constant: it has only one level in the rows used. Remove it from the model.")
    blocks = list(_blocks(model, levels, constant))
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


def _blocks(model: Model, levels: Mapping[int, Levels], constant: Sequence[set[int]]) -> Iterator[tuple[Term, Block]]:
    """Yield each term with its blocks of columns, which span just what the earlier terms do not.

    Fixed effects span the intercept, and those margins of an interaction that they absorb: in `treated * post`, both.
    """

    def is_absorbed(variables: frozenset[int]) -> bool:
        return any(variables <= own for own in constant)

    free_terms = [term for term in map(frozenset, model.terms) if not is_absorbed(term)]
    spanned = set()
    for term in model.terms:
        categorical = [number for number in term if number in levels]
        if 2 ** len(categorical) > MAX_COEFFICIENTS:
            raise FormulaError(f"a model may have {MAX_COEFFICIENTS:,} coefficients, and this has more.")
        numeric = frozenset(term).difference(categorical)
        blocks: list[Block] = []
        for size in range(len(categorical) + 1):
            for subset in combinations(categorical, size):
                part = numeric.union(subset)
                is_margin = is_absorbed(part) and (not part or any(part < free for free in free_terms))
                if not (part in spanned or is_margin):
                    spanned.add(part)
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
    cure = "Absorb it, as in ols(y ~ x | firm), or merge its levels."
    return FormulaError(f"{label} has {len(levels[largest]):,} levels, so {problem} {cure}")


def coefficient_called(model: Model, name: str) -> str:
    """The model's own spelling of a name, whose spaces may differ, and which may have ^ for **."""
    if name in model.names:
        return name
    alike = [known for known in model.names if _squeezed(known) == _squeezed(name)]
    if len(alike) == 1:
        return alike[0]
    absorbed = ", and gives none for what its fixed effects absorb" if model.absorbed else ""
    message = f"the model has no coefficient {name!r}{absorbed}. {suggest(name, model.names)}"
    names_a_level = any(f"{variable.label}[" in name for variable in model.variables)
    raise UnfitModel(message) if names_a_level else FormulaError(message)


def _squeezed(name: str) -> str:
    return "".join(name.split()).replace("**", "^").replace("`", "").replace("'", '"')
