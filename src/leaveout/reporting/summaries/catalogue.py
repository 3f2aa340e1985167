"""The named summaries (Morris, White and Crowther 2019), and formulas of one's own."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from leaveout.errors import Notice, listed, suggest
from leaveout.fingerprints import fingerprint
from leaveout.formula.nodes import (
    Apply,
    Column,
    FormulaError,
    Node,
    Number,
    column_names,
    reducer_names,
    reducers_in,
    rewrite,
    substitute,
)
from leaveout.formula.parse import MAX_LENGTH, parse
from leaveout.formula.reducers import REDUCERS
from leaveout.formula.tokens import Token, closing_bracket, source_of, split_at, tokenise

# Two names that leaveout gives values to. Their spaces keep them apart from users' columns and constants.
FAILED = "has failed"
"""The name of a column that is 1 on the replicates where the method failed, and 0 on the others."""
NULL_VALUE = "null value"
STATISTIC = "statistic"
"""The name by which a formula of `per_replicate` reads each statistic's label."""

# Some of these change their form for a method without a p-value, or a study without a truth. They are known by their
# text, so spare brackets keep a user's own `mean(pvalue <= 1 - level)` from being changed too.
CATALOGUE = {
    "bias": "mean(estimate - truth)",
    "relative_bias": "mean((estimate - truth) / truth)",
    "empirical_se": "sd((estimate - truth))",
    "mse": "mean((estimate - truth)^2)",
    "rmse": "sqrt(mean((estimate - truth)^2))",
    "model_se": "sqrt(mean(se^2))",
    "relative_se_error": "sqrt(mean(se^2)) / sd(estimate - truth) - 1",
    "coverage": "mean(low <= truth <= high)",
    "width": "mean(high - low)",
    "bias_eliminated_coverage": "mean(low - truth <= mean((estimate - truth)) <= high - truth)",
    "rejection": "mean(pvalue <= (1 - level))",
    "failure_rate": f"mean(`{FAILED}`)",
}
_WITHOUT_PVALUE = f"mean(low > `{NULL_VALUE}` or high < `{NULL_VALUE}`)"
WITHOUT_TRUTH = {
    CATALOGUE["empirical_se"]: "sd(estimate)",
    CATALOGUE["bias_eliminated_coverage"]: "mean(low <= mean(estimate) <= high)",
}
"""The forms of these formulas for a study with no truth. A truth that is the same in every replicate cancels."""
RATES = frozenset({"coverage", "bias_eliminated_coverage", "rejection", "failure_rate"})
INTERVAL_COLUMNS = ("estimate", "se", "df", "low", "high")
"""The columns that define an interval: its ends, or an estimate, se and df that imply them."""
OUTPUT_COLUMNS = ("estimate", "se", "low", "high", "pvalue")
"""A method that works gives at least one of these."""

_WITH_LEVEL = "coverage|bias_eliminated_coverage|width|rejection"
_SAME_FOR_ALL_METHODS = ("truth", "level", NULL_VALUE)
_MOST_NAMES = 200
"""How many times a summary may name others, counting those that they name in turn."""
_ALPHA = parse("1 - level")
_QUOTED = r"""`[^`]+`|"[^"]*"|'[^']*'"""
_CALL = re.compile(rf"{_QUOTED}|(?P<call>\b(?:{_WITH_LEVEL})\s*\([^()]*\))")
_CALLED_REFERENCE = re.compile(rf"(?:(?P<method>.+)\.)?(?P<name>{_WITH_LEVEL})\s*\((?P<argument>[^()]*)\)")
FUNCTION_IN_FILE = re.compile(r"[^(]+\.(py|[Rr]):[\w.]+")
_OTHER_END = re.compile(r"(?P<end>(?:.+\.)?(?:low|high)) at (?P<level>\d+/\d+)")


@dataclass(frozen=True)
class Scope:
    """What the names in a summary's formula may stand for."""

    formulas: Mapping[str, str] = field(default_factory=dict)
    """The user's own summaries."""
    constants: Collection[str] = ()
    """The factors and constants. They keep their meaning, even if a summary has the same name."""
    methods: Collection[str] | None = None
    """The methods' names, or None if they are not known."""
    level: float = 0.95
    find_label: Callable[[str, str], str] = lambda _, text: text
    """Returns the label that `at` means by a factor's name and a text, or raises ValueError."""
    functions: Collection[str] = ()
    """The user's summaries that are functions."""

    def is_of_method(self, name: str) -> bool:
        """Whether the name is another method's column, and not a column with a dot in its name."""
        method, dot, _ = name.rpartition(".")
        return bool(dot) and (self.methods is None or method in self.methods)


@dataclass(frozen=True)
class Reference:
    """A summary that another's formula names, as in `cox.coverage(0.9)`."""

    text: str
    summary: Summary
    method: str
    """The method whose summary is meant, or "" for the method at hand."""
    level: float | None
    """The confidence level, or None for the study's own."""
    shared_names: tuple[str, ...]
    """The names in the summary that do not get the other method's prefix, such as `truth` and the constants."""

    def tree(self, available: Collection[str]) -> Node:
        prefix = f"{self.method}." if self.method else ""
        its_columns = [name.removeprefix(prefix) for name in available if name.startswith(prefix)]
        its_columns = [name for name in its_columns if name != "truth"]
        paired_columns = [name for name in available if "." in name]
        truth = ["truth"] if "truth" in available else []
        tree = self.summary.tree([*its_columns, *truth, NULL_VALUE, *paired_columns])
        if self.level is not None:
            ends = [name for name in column_names(tree) if is_end(name)]
            tree = substitute(tree, {name: Column(f"{name} at {Fraction(str(self.level))}") for name in ends})
            tree = at_level(tree, self.level)
        names = [name for name in column_names(tree) if end_and_level(name)[0] not in self.shared_names]
        return substitute(tree, {name: Column(prefix + name) for name in names})


@dataclass(frozen=True)
class OtherCell:
    """A call of `at`: a formula's value where some factors or options have other labels."""

    name: str
    """The name that stands for the call in the formula's tree."""
    text: str
    summary: Summary
    labels: tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Summary:
    """A formula over the replicates of one method, with the name that results give it."""

    name: str
    formula: str
    """The formula; or the name of the user's function, if it `is_function`."""
    references: tuple[Reference, ...] = ()
    calls_of_at: tuple[OtherCell, ...] = ()
    """Its own, and those of the summaries that it names."""
    is_function: bool = False
    takes_per_replicate: bool = False
    """Whether it is a function that gets only the values of `per_replicate`, and so has one row for each method."""

    @classmethod
    def of_function(cls, name: str, shown_as: str, parameters: Iterable[str]) -> Summary:
        """A summary that is a function with these parameters."""
        takes_per_replicate = list(parameters)[:1] == ["per_replicate"]
        return cls(name, shown_as, is_function=True, takes_per_replicate=takes_per_replicate)

    @classmethod
    def named(cls, name: str, scope: Scope | None = None) -> Summary:
        """A summary of the catalogue; or a formula of summaries, such as `rejection(0.01)`, as its own name."""
        if name in CATALOGUE:
            return cls(name, CATALOGUE[name])
        if any(re.search(rf"\b{known}\b", name) for known in CATALOGUE) and not reducer_names(_parse(name).tree):
            return cls.defined(name, name, scope)
        cure = "{nearest} Or {define_summary}."
        raise FormulaError(Notice("there is no summary {name!r}.", cure, name=name, nearest=suggest(name, CATALOGUE)))

    @classmethod
    def defined(cls, name: str, formula: str, scope: Scope | None = None) -> Summary:
        """A summary by its formula, or one of the catalogue under another name."""
        return _ReferenceFinder(scope or Scope()).summary([name], formula)

    @classmethod
    def per_replicate(cls, name: str, formula: str, later: Collection[str]) -> Summary:
        """A formula over the statistics of one replicate. It may not read itself, nor the `later` ones."""
        if not name.strip() or "." in name or "`" in name:
            raise FormulaError("this needs a name, without dots or backticks.")
        parsed = _parse(formula)
        if parsed.calls_of_at:
            raise FormulaError("at() reads a summary of another cell, so it belongs in a summary.")
        for column in column_names(parsed.tree):
            if column.rpartition(".")[2] in (name, *later):
                raise FormulaError(f"{column!r} is not defined above this. Put it first, or rename it.")
        if not column_names(parsed.tree) and not reducer_names(parsed.tree):
            raise FormulaError(f"{formula!r} is the same for every replicate. Write, say, sum(pvalue <= 0.05).")
        # The spare brackets keep it from passing for a formula of the catalogue.
        return cls(name, f"({formula})" if formula in CATALOGUE.values() else formula)

    def gives(self, label: str) -> bool:
        """Whether a row with this label under `summary` is its own."""
        return is_label_of(self.name, label) if self.is_function else label == self.name

    @cached_property
    def other_cells(self) -> dict[str, OtherCell]:
        """Its calls of `at`, by their names in its tree. One in another method's summary has that method's prefix."""
        by_name = {call.name: call for call in self.calls_of_at}
        return {name: by_name[own] for name in self.names if (own := name.rpartition(".")[2]) in by_name}

    @cached_property
    def parts(self) -> list[Summary]:
        """The summary, and the formulas inside its calls of `at`."""
        return [self, *(part for call in self.calls_of_at for part in call.summary.parts)]

    @property
    def has_condition(self) -> bool:
        """Whether some reducer in it has a `where`."""
        return any(reducer.where for reducer in reducers_in([part.tree([]) for part in self.parts]))

    @property
    def is_rate(self) -> bool:
        return any(self.formula == CATALOGUE[name] for name in RATES)

    def tree(self, available: Collection[str]) -> Node:
        """The formula for a method with these columns, with the summaries that it names written out."""
        if self.is_function:
            return Number(np.nan)
        by_interval = self.formula == CATALOGUE["rejection"] and "pvalue" not in available
        formula = self.formula if "truth" in available else WITHOUT_TRUTH.get(self.formula, self.formula)
        tree = _parse(_WITHOUT_PVALUE if by_interval else formula, self.name).tree
        tree = outside_reducers(tree, {reference.text: reference.tree(available) for reference in self.references})
        is_default_null = NULL_VALUE not in available and (by_interval or self.references)
        return substitute(tree, {NULL_VALUE: 0}) if is_default_null else tree

    @cached_property
    def names(self) -> list[str]:
        """All the names that the formula may read, whichever columns the methods give."""
        return _names(self)

    def reads(self, available: Collection[str]) -> list[str]:
        """The available columns that the summary may need, including those that imply an interval's ends."""
        names = column_names(self.tree(available)) + column_names(self.tree([NULL_VALUE]))
        for name in list(names):
            end, _ = end_and_level(name)
            if is_end(end):
                method, dot, _ = end.rpartition(".")
                names += [f"{method}{dot}{part}" for part in INTERVAL_COLUMNS]
        return [name for name in dict.fromkeys(names) if name in available]

    def lacks(self, available: Collection[str]) -> list[str]:
        """The names in the formula that are not available, nor can be derived."""
        known = {"level", FAILED, *self.other_cells, *available}
        names = column_names(self.tree(available))
        return [name for name in names if not (name in known or is_implied(name, available))]

    def needs_own_ends(self, available: Collection[str]) -> bool:
        """Whether it needs an interval at another level, from a method that gives `low` or `high` itself."""
        ends = map(end_and_level, self.lacks(available))
        return any(level is not None and end in available for end, level in ends)


@lru_cache(maxsize=1024)  # each call of `summarise` makes its summaries anew
def _names(summary: Summary) -> list[str]:
    by_interval = column_names(summary.tree(["truth", NULL_VALUE]))
    prefixes = [name[: name.rfind(".") + 1] for name in by_interval]
    by_pvalue = column_names(summary.tree(["truth", *(f"{prefix}pvalue" for prefix in prefixes)]))
    return list(dict.fromkeys(by_pvalue + by_interval))


def is_label_of(name: str, label: str) -> bool:
    """Whether a label under `summary` is the name, or name[key], as for a function that returns a mapping."""
    return label == name or (label.startswith(f"{name}[") and label.endswith("]"))


class _Parsed(NamedTuple):
    tree: Node
    calls_of_at: dict[str, list[Token]]
    """The tokens of each outermost `at(...)`, by the name that stands for it in the tree."""


@lru_cache(maxsize=1024)
def _parse(formula: str, owner: str = "") -> _Parsed:
    """Parse the formula of the summary `owner`. A call such as `coverage(0.9)` or `at(...)` is read as one name."""
    calls = {}
    tokens = tokenise(formula) if len(formula) <= MAX_LENGTH else []
    for start, token in enumerate(tokens):  # the list shrinks as each call becomes a name
        if token.word == "at" and source_of(tokens[start + 1 : start + 2]) == "(":
            call = slice(start, closing_bracket(tokens, start + 1) + 1)
            if source_of(tokens[call.stop : call.stop + 1]) == ".":
                raise FormulaError(f"{source_of(tokens[call])} is one number. Put a column or a method inside it.")
            name = f"at {fingerprint(owner, source_of(tokens[call]))[:10]}"
            calls[name] = tokens[call]
            tokens[call] = [Token("quoted", f"`{name}`", token.follows_space)]
    text = source_of(tokens) if calls else formula
    quoted = _CALL.sub(lambda match: f"`{match[0]}`" if match["call"] else match[0], text)
    try:
        return _Parsed(parse(quoted, allow_text=True, allow_where=True), calls)
    except FormulaError as error:
        message = str(error)
        for name, call_tokens in calls.items():
            message = message.replace(f"`{name}`", name).replace(name, source_of(call_tokens))
        raise (error if message == str(error) else FormulaError(message)) from None


def outside_reducers(node: Node, trees: Mapping[str, Node]) -> Node:
    """Put formulas in the place of names. Inside a reducer, a name is always a column."""
    if isinstance(node, Column):
        return trees.get(node.name, node)
    if isinstance(node, Apply) and trees:
        return replace(node, operands=tuple(outside_reducers(operand, trees) for operand in node.operands))
    return node


class _ReferenceFinder:
    """Finds the summaries that a formula names. A `path` has the names that led to the formula, ending in its own."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._count = 0

    def summary(self, path: list[str], formula: str) -> Summary:
        formula = CATALOGUE.get(formula.strip(), formula)
        tree, calls = _parse(formula, path[-1])
        outer_names = column_names(tree, into_reducers=False)
        for name in column_names(tree):
            if name not in outer_names and _CALLED_REFERENCE.fullmatch(name):
                raise FormulaError(f"{name} is a summary of all the replicates. Move it out of the reducer.")
        for reducer in reducers_in([tree]):
            if REDUCERS[reducer.name].proportion and calls.keys() & column_names(reducer.operands[-1]):
                raise FormulaError(f"the p of {reducer.name}(x, p) cannot come from at(). Give it as a number.")
        references = list(filter(None, [self._reference(path, text) for text in outer_names]))
        other_cells = [self._other_cell(path, name, tokens) for name, tokens in calls.items()]
        other_cells += [call for reference in references for call in reference.summary.calls_of_at]
        if not (references or other_cells or reducer_names(tree)):
            raise FormulaError(f"{formula!r} does not summarise the replicates. Write, say, mean({formula}).")
        return Summary(path[-1], formula, tuple(references), tuple(dict.fromkeys(other_cells)))

    def _other_cell(self, path: list[str], name: str, call: list[Token]) -> OtherCell:
        formula, *arguments = split_at(call[2:-1], ",")
        has_names = all(len(tokens) > 2 and tokens[0].is_part_of_name and tokens[1].word == "=" for tokens in arguments)
        if not (formula and arguments and has_names):
            raise FormulaError('at takes a formula and then labels, as in at(rejection, effect=0, how="Holm").')
        labels = {}
        for key, _, *value in arguments:
            factor = key.word.strip("`")
            if factor in labels:
                raise FormulaError(f"{source_of(call)} names {factor} twice. Keep one.")
            is_quoted = [token.kind for token in value] == ["text"]
            labels[factor] = self._scope.find_label(factor, value[0].word[1:-1] if is_quoted else source_of(value))
        self._count_name()
        # In brackets, the name of a summary means the user's own, as it does outside `at`.
        text = source_of(formula)
        summary = self.summary(path, f"({text})" if text in CATALOGUE else text)
        return OtherCell(name, source_of(call), summary, tuple(labels.items()))

    def _count_name(self) -> None:
        self._count += 1
        if self._count > _MOST_NAMES:
            raise FormulaError("the formula is too large once the summaries that it names are written out.")

    def _reference(self, path: list[str], text: str) -> Reference | None:
        scope = self._scope
        if text in scope.constants or text in _SAME_FOR_ALL_METHODS:
            return None
        method, name, argument = self._parts(text)
        if name in scope.functions:
            raise FormulaError(f"{name} is a function, which a formula cannot name. Compute this in the function.")
        if name in scope.formulas and name != path[-1]:
            if name in path:
                raise FormulaError(f"{listed(path[path.index(name) :])} are defined by each other. Write one out.")
            formula = scope.formulas[name]
        elif name in CATALOGUE:  # as in `coverage: 100 * coverage`
            formula = name
        else:
            return None
        self._count_name()
        summary = self.summary([*path, name], formula)
        if argument is not None and summary.calls_of_at:
            raise FormulaError(f"{name} has at() in it, so it takes no level. Write the formula out.")
        level = None if argument is None else _read_level(name, argument)
        names = [end_and_level(name)[0] for name in summary.names]
        shared_names = [name for name in names if name in (*_SAME_FOR_ALL_METHODS, *scope.constants)]
        shared_names += filter(scope.is_of_method, names)
        return Reference(text, summary, method, None if level == scope.level else level, tuple(shared_names))

    def _parts(self, text: str) -> tuple[str, str, str | None]:
        """The method, the summary and the argument in a name such as `cox.coverage(0.9)`."""
        called = _CALLED_REFERENCE.fullmatch(text)
        if called:
            return called["method"] or "", called["name"], called["argument"]
        if text in self._scope.formulas:
            return "", text, None
        method, _, name = text.rpartition(".")
        return method, name, None


def _read_level(name: str, argument: str) -> float:
    """The confidence level that an argument means. That of `rejection` is the size of the test."""
    try:
        number = float(argument)
    except ValueError:
        number = 0
    if not 1e-9 <= number <= 1 - 1e-9:
        example = "rejection(0.01)" if name == "rejection" else f"{name}(0.9)"
        raise FormulaError(f"{name} takes a number between 0 and 1, as in {example}, and not {argument!r}.")
    return round(1 - number, 12) if name == "rejection" else number


def at_level(formula: Node, level: float) -> Node:
    """Substitute the confidence level for `level` in a formula."""
    # Rounded, because 1 - 0.9 is just under 0.1 in binary, and an exact test can give just that.
    alpha = Number(round(1 - level, 12))
    formula = rewrite(formula, lambda node: alpha if node == _ALPHA else node)
    return substitute(formula, {"level": level})


def is_end(name: str) -> bool:
    """Whether the name is some method's `low` or `high`."""
    return name.rpartition(".")[2] in ("low", "high")


def end_and_level(name: str) -> tuple[str, float | None]:
    """Split a column's name into an interval's end and its level, which is None unless the name has one.

    The level is written as a fraction, since a dot marks a method.

    >>> end_and_level("cox.low at 9/10"), end_and_level("se")
    (('cox.low', 0.9), ('se', None))
    """
    match = _OTHER_END.fullmatch(name)
    return (match["end"], float(Fraction(match["level"]))) if match else (name, None)


def is_implied(name: str, available: Collection[str]) -> bool:
    """Whether the name is the `low` or `high`, at any level, of a method that gives only `estimate` and `se`."""
    end, _ = end_and_level(name)
    if not is_end(end):
        return False
    method, dot, _ = end.rpartition(".")
    given = {part for part in ("estimate", "se", "low", "high") if f"{method}{dot}{part}" in available}
    return given == {"estimate", "se"}


# Columns under other names, and those that a summary can do without

R_NAMES = {"se": "std.error", "low": "conf.low", "high": "conf.high", "pvalue": "p.value"}
"""The names that R's package broom gives these columns."""


def with_usual_names(columns: Collection[str]) -> list[str]:
    """Return the columns, and the usual name of each that has only R's.

    >>> with_usual_names(["estimate", "std.error"])
    ['estimate', 'std.error', 'se']
    """
    return [*columns, *(name for name, in_r in R_NAMES.items() if in_r in columns and name not in columns)]


def tests_by_interval(summary: Summary, available: Collection[str]) -> bool:
    """Return whether the summary looks for the null value in the intervals, for want of a p-value."""
    return NULL_VALUE in column_names(summary.tree([*available, NULL_VALUE]))


def done_without(summary: Summary, available: Collection[str]) -> set[str]:
    """Return the columns that the summary would read if there were any, and now replaces by a normal interval."""
    wanted = set()
    if any(is_implied(name, available) for name in column_names(summary.tree(available))):
        wanted |= {"low", "high", "df"}
    if tests_by_interval(summary, available):
        wanted.add("pvalue")
    return wanted.difference(available)
