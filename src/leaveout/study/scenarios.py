"""A study's scenarios: the grid crossed with the cases, less those that are excluded."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import compress, product
from typing import Any

import numpy as np

from leaveout.errors import described, listed, suggest
from leaveout.formula.arrays import Array, Mask
from leaveout.formula.evaluate import evaluate
from leaveout.formula.nodes import Apply, Column, FormulaError, Node, Text, column_names, reducer_names, rewrite
from leaveout.formula.parse import parse
from leaveout.reporting.cells import as_number, as_quantity, find_label
from leaveout.study.keys import StudyKeys
from leaveout.study.places import Place, Places

MAX_SCENARIOS = 100_000
_MAX_BEFORE_EXCLUDING = 1_000_000


@dataclass(frozen=True)
class Level:
    label: str
    value: Any
    place: Place
    position: int = 0
    """The index among the levels of its factor, as the study lists them."""


@dataclass(frozen=True)
class Scenario:
    levels: dict[str, Level]

    @property
    def labels(self) -> dict[str, str]:
        return {name: level.label for name, level in self.levels.items()}

    @property
    def values(self) -> dict[str, Any]:
        return {name: level.value for name, level in self.levels.items()}

    @cached_property
    def key(self) -> tuple[str, ...]:
        """Its labels, which tell it from the study's other scenarios."""
        return tuple(level.label for level in self.levels.values())

    def __str__(self) -> str:
        return described(self.labels) or "the only scenario"


def numeric(values: Mapping[str, Any]) -> dict[str, float]:
    """Return those of the values that a formula can use as numbers."""
    return {
        name: float(value)
        for name, value in values.items()
        if isinstance(value, float) or (isinstance(value, int) and abs(value) <= sys.float_info.max)
    }


def meaning_of(label: str) -> str | float:
    """Return a label as a number if it spells one, so that 100 and 1e2 agree; and otherwise as it is."""
    number = as_number(label)
    return label if number is None else number


def spell(value: Any) -> Any:
    """Return the value with each scalar replaced by its YAML text.

    >>> spell({"n": [10, 0.5, True, None, float("inf"), "a"]})
    {'n': ['10', '0.5', 'true', 'null', '.inf', 'a']}
    """
    if isinstance(value, dict):
        return {key: spell(item) for key, item in value.items()}
    if isinstance(value, list):
        return [spell(item) for item in value]
    if isinstance(value, bool) or value is None:
        return json.dumps(value)
    if isinstance(value, float):
        return repr(value).replace("inf", ".inf").replace("nan", ".nan")
    return str(value)


def spelled_out(spelled: Any) -> str:
    """Return the label of a value whose scalars are already text.

    >>> spelled_out({"sizes": ["5", "10"], "note": ""})
    '{sizes: [5, 10], note: null}'
    """
    if isinstance(spelled, list):
        return f"[{', '.join(map(spelled_out, spelled))}]"
    if isinstance(spelled, dict):
        pairs = [f"{key}: {spelled_out(value)}" for key, value in spelled.items()]
        return f"{{{', '.join(pairs)}}}"
    return str(spelled) or "null"


def read_levels(values: Any, spelled: Any, place: Place, places: Places) -> list[Level]:
    """The levels of a factor or of a varied option, from a list or from a mapping of labels."""
    levels: dict[str, Level] = {}
    keys = list(values) if isinstance(values, dict) else range(len(values))
    for position, key in enumerate(keys):
        label = spelled_out(key if isinstance(values, dict) else spelled[key])
        if label in levels:
            raise places.error((*place, key), f"{place[-1]} has the level {label} twice. Keep one.")
        levels[label] = Level(label, values[key], (*place, key), position)
    return list(levels.values())


Axis = list[dict[str, Level]]
"""The rows of levels of one grid factor, or of all the cases. Scenarios are the product of the axes."""


def _read_cases(cases: list[dict[str, Any]], spelled: list[dict[str, Any]], places: Places) -> Axis:
    rows: dict[tuple[str, ...], dict[str, Level]] = {}
    for index, case in enumerate(cases):
        if case.keys() != cases[0].keys():
            raise places.error(("cases", index), f"every case needs the keys of the first: {listed(cases[0])}.")
        row = {}
        for name in cases[0]:
            row[name] = Level(spelled_out(spelled[index][name]), case[name], ("cases", index, name), index)
        labels = tuple(level.label for level in row.values())
        if labels in rows:
            raise places.error(("cases", index), "this case is given twice. Keep one.")
        rows[labels] = row
    return list(rows.values())


def read_scenarios(spec: StudyKeys, spelled: Mapping[str, Any], places: Places) -> list[Scenario]:
    """Return the scenarios that are not excluded, in the study's order: the first factor changes most slowly."""
    axes = []
    for key in spelled:
        if key == "cases" and spec.cases:
            axes.append(_read_cases(spec.cases, spelled["cases"], places))
        elif key == "grid":
            for name, values in spec.grid.items():
                levels = read_levels(values, spelled["grid"][name], ("grid", name), places)
                axes.append([{name: level} for level in levels])
    total = math.prod(map(len, axes))
    is_kept = np.ones(min(total, _MAX_BEFORE_EXCLUDING), dtype=bool)
    if total <= _MAX_BEFORE_EXCLUDING:
        for index, formula in enumerate(spec.exclude):
            with places.blame("exclude", index):
                is_kept &= ~Condition(axes, spec.constants).holds(formula)
    if is_kept.sum() > MAX_SCENARIOS:
        message = f"this makes {total:,} scenarios, and a study may have {MAX_SCENARIOS:,}. Use fewer levels."
        raise places.error(("grid",) if spec.grid else ("cases",), message)
    if not is_kept.any():
        raise places.error(("exclude",), "exclude drops every scenario. It should be true only for those to drop.")
    crossed = compress(product(*axes), is_kept)
    return [Scenario({name: level for row in rows for name, level in row.items()}) for rows in crossed]


def _as_compared(level: Level) -> float | None:
    """Return a level's number in a condition: that of its label, or its value if that is true, false or infinite."""
    is_special = isinstance(level.value, bool) or level.value in (math.inf, -math.inf)
    # YAML reads 2_500 as one number.
    is_spelled = isinstance(level.value, int) and level.value == as_number(level.label)
    return level.value if is_special or is_spelled else as_quantity(level.label)


class Condition:
    """Evaluates a formula of the factors on the labels of all scenarios at once: those of the axes, crossed."""

    def __init__(self, axes: list[Axis], constants: Mapping[str, Any]) -> None:
        self._count = math.prod(map(len, axes))
        self._levels = {name: [Level(str(value), value, ())] for name, value in constants.items()}
        self._repeats = dict.fromkeys(constants, self._count)
        """The number of consecutive scenarios that share a level, by factor."""
        repeats = self._count
        for axis in axes:
            repeats //= len(axis)
            self._levels |= {name: [row[name] for row in axis] for name in axis[0]}
            self._repeats |= dict.fromkeys(axis[0], repeats)
        self._columns: dict[str, Array] = {"true": np.ones(1), "false": np.zeros(1)}

    def holds(self, text: str) -> Mask:
        formula = rewrite(parse(text, allow_text=True), self._compare_labels)
        reducers = reducer_names(formula)
        if reducers:
            raise FormulaError(f"this is a formula of the factors, so it cannot use {min(reducers)}.")
        for name in column_names(formula):
            if name not in self._columns:
                self._columns[name] = self._numbers(name)
        result = evaluate(formula, self._columns)
        if np.isnan(result).any():
            raise FormulaError("this is undefined for some scenarios. Look for 0/0, or the log of a negative number.")
        return np.broadcast_to(result != 0, self._count)

    def _numbers(self, name: str) -> Array:
        levels = self._factor(name)
        numbers = list(map(_as_compared, levels))
        if None in numbers:
            raise FormulaError(f'{name} has labels that are no numbers. Write, say, {name} == "{levels[0].label}".')
        return self._by_scenario(name, numbers)

    def _by_scenario(self, name: str, by_level: list[Any]) -> Array:
        return np.resize(np.repeat(np.array(by_level, dtype=np.float64), self._repeats[name]), self._count)

    def _factor(self, name: str) -> list[Level]:
        if name not in self._levels:
            raise FormulaError(f"there is no factor {name!r}. {suggest(name, self._levels)} Put a label in quotes.")
        return self._levels[name]

    def _compare_labels(self, node: Node) -> Node:
        """Replace a comparison of text labels by a column of 0s and 1s, with one value for each scenario."""
        match node:
            case Apply("==" | "!=" as test, (Column(name), Text(text)) | (Text(text), Column(name))):
                labels = [level.label for level in self._factor(name)]
                chosen_label = find_label(text, labels)
                if chosen_label is None:
                    raise FormulaError(f"{name} has no level {text!r}. {suggest(text, labels)}")
                is_same = self._by_scenario(name, [label == chosen_label for label in labels])
            case Apply("==" | "!=" as test, (Column(left), Column(right))) if self._are_text(left, right):
                codes = {level.label: code for code, level in enumerate([*self._levels[left], *self._levels[right]])}
                left_codes = self._by_scenario(left, [codes[level.label] for level in self._levels[left]])
                right_codes = self._by_scenario(right, [codes[level.label] for level in self._levels[right]])
                is_same = (left_codes == right_codes).astype(np.float64)
            case _:
                return node
        self._columns[repr(node)] = is_same if test == "==" else 1 - is_same
        return Column(repr(node))

    def _are_text(self, *names: str) -> bool:
        return all(name in self._levels and None in map(_as_compared, self._levels[name]) for name in names)
