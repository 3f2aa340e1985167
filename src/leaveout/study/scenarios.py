"""A study's scenarios: the grid crossed with the cases, less those that are excluded."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array, Mask
from leaveout.formula.evaluate import evaluate
from leaveout.formula.nodes import Apply, Column, FormulaError, Node, Text, column_names, reducer_names, rewrite
from leaveout.formula.parse import parse
from leaveout.messages import described, listed, suggest
from leaveout.study.spec import StudyFile
from leaveout.study.yaml import Place, Source
from leaveout.views.cells import as_number, find_label

MAX_SCENARIOS = 100_000
_MAX_BEFORE_EXCLUDING = 1_000_000


@dataclass(frozen=True)
class Level:
    label: str
    value: Any
    place: Place


@dataclass(frozen=True)
class Scenario:
    levels: dict[str, Level]

    @property
    def labels(self) -> dict[str, str]:
        return {name: level.label for name, level in self.levels.items()}

    @property
    def values(self) -> dict[str, Any]:
        return {name: level.value for name, level in self.levels.items()}

    def __str__(self) -> str:
        return described(self.labels) or "the only scenario"


def numeric(values: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(value) for name, value in values.items() if isinstance(value, int | float)}


def spelled_out(spelled: Any) -> str:
    if isinstance(spelled, list):
        return f"[{', '.join(map(spelled_out, spelled))}]"
    if isinstance(spelled, dict):
        return f"{{{', '.join(f'{key}: {spelled_out(value)}' for key, value in spelled.items())}}}"
    return str(spelled) or "null"


def read_levels(source: Source, place: Place) -> list[Level]:
    """The levels of a factor or of a varied option, from a list or from a mapping of labels."""
    values, spelled = source.values, source.spelled
    for key in place:
        values, spelled = values[key], spelled[key]
    if isinstance(values, dict):
        levels = [Level(spelled_out(label), value, (*place, label)) for label, value in values.items()]
    else:
        levels = [Level(spelled_out(spelled[i]), value, (*place, i)) for i, value in enumerate(values)]
    seen: set[str] = set()
    for level in levels:
        if level.label in seen:
            raise source.error(level.place, f"{place[-1]} has the level {level.label} twice. Keep one.")
        seen.add(level.label)
    return levels


def _read_cases(source: Source, cases: list[dict[str, Any]]) -> list[dict[str, Level]]:
    rows: dict[tuple[str, ...], dict[str, Level]] = {}
    for index, case in enumerate(cases):
        if case.keys() != cases[0].keys():
            raise source.error(("cases", index), f"every case needs the keys of the first: {listed(cases[0])}.")
        spelled = source.spelled["cases"][index]
        row = {name: Level(spelled_out(spelled[name]), case[name], ("cases", index, name)) for name in cases[0]}
        if rows.setdefault(tuple(level.label for level in row.values()), row) is not row:
            raise source.error(("cases", index), "this case is given twice. Keep one.")
    return list(rows.values())


def read_scenarios(source: Source, spec: StudyFile) -> list[Scenario]:
    """In the file's order: the first factor changes most slowly."""
    axes: list[list[dict[str, Level]]] = []
    for key in source.values:
        if key == "grid":
            axes += [[{name: level} for level in read_levels(source, ("grid", name))] for name in spec.grid]
        elif key == "cases" and spec.cases:
            axes.append(_read_cases(source, spec.cases))
    total = math.prod(map(len, axes))
    kept = np.ones(min(total, _MAX_BEFORE_EXCLUDING), dtype=bool)
    for index, text in enumerate(spec.exclude if total <= _MAX_BEFORE_EXCLUDING else []):
        with source.blame("exclude", index):
            kept &= ~_Exclusion(axes, spec.constants).holds(text)
    if kept.sum() > MAX_SCENARIOS:
        place = ("grid",) if spec.grid else ("cases",)
        message = f"this makes {total:,} scenarios, and a study may have {MAX_SCENARIOS:,}. Use fewer levels."
        raise source.error(place, message)
    if not kept.any():
        raise source.error(("exclude",), "exclude drops every scenario. It should be true only for those to drop.")
    rows = (parts for parts, keep in zip(product(*axes), kept, strict=True) if keep)
    return [Scenario({name: level for part in parts for name, level in part.items()}) for parts in rows]


def _as_compared(level: Level) -> float | None:
    is_special = isinstance(level.value, bool) or level.value in (math.inf, -math.inf)
    return level.value if is_special else as_number(level.label)


class _Exclusion:
    """Evaluates `exclude` on the labels of all scenarios at once."""

    def __init__(self, axes: list[list[dict[str, Level]]], constants: Mapping[str, Any]) -> None:
        self.count = math.prod(map(len, axes))
        self.levels: dict[str, list[Level]] = {name: [Level(str(v), v, ())] for name, v in constants.items()}
        self.repeats = dict.fromkeys(constants, self.count)
        inner = self.count
        for axis in axes:
            inner //= len(axis)
            self.levels |= {name: [row[name] for row in axis] for name in axis[0]}
            self.repeats |= dict.fromkeys(axis[0], inner)
        self.columns: dict[str, Array] = {"true": np.ones(1), "false": np.zeros(1)}

    def _spread(self, name: str, values: list[Any]) -> Array:
        return np.resize(np.repeat(np.array(values, dtype=np.float64), self.repeats[name]), self.count)

    def _factor(self, name: str) -> list[Level]:
        if name not in self.levels:
            raise FormulaError(f"there is no factor {name!r}. {suggest(name, self.levels)} Put a label in quotes.")
        return self.levels[name]

    def _compare_text(self, node: Node) -> Node:
        match node:
            case Apply("==" | "!=" as test, (Column(name), Text(text)) | (Text(text), Column(name))):
                labels = [level.label for level in self._factor(name)]
                if (label := find_label(text, labels)) is None:
                    raise FormulaError(f"{name} has no level {text!r}. {suggest(text, labels)}")
                key = f"{name} {test} {text!r}"
                self.columns[key] = self._spread(name, [(own == label) == (test == "==") for own in labels])
                return Column(key)
            case Apply("==" | "!=" as test, (Column(left), Column(right))) if self._is_text(left, right):
                codes = {own.label: code for code, own in enumerate([*self.levels[left], *self.levels[right]])}
                a, b = (self._spread(name, [codes[own.label] for own in self.levels[name]]) for name in (left, right))
                self.columns[key := f"{left} {test} {right}"] = ((a == b) == (test == "==")).astype(np.float64)
                return Column(key)
        return node

    def _is_text(self, *names: str) -> bool:
        return all(name in self.levels and None in map(_as_compared, self.levels[name]) for name in names)

    def holds(self, text: str) -> Mask:
        formula = rewrite(parse(text, allow_text=True), self._compare_text)
        if reducers := reducer_names(formula):
            raise FormulaError(f"this is a formula of the factors, so it cannot use {min(reducers)}.")
        for name in [name for name in column_names(formula) if name not in self.columns]:
            levels = self._factor(name)
            numbers = list(map(_as_compared, levels))
            if None in numbers:
                raise FormulaError(f'{name} has labels that are no numbers. Write, say, {name} == "{levels[0].label}".')
            self.columns[name] = self._spread(name, numbers)
        if np.isnan(result := evaluate(formula, self.columns)).any():
            raise FormulaError("this is undefined for some scenarios. Look for 0/0, or the log of a negative number.")
        return np.broadcast_to(result != 0, self.count)
