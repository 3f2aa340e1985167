"""A study's keys as Python users write them, turned into what YAML would give.

Tuples, ranges, arrays and paths become lists and text. A function becomes a text that stands for it. Where the keys
hold a value for a function, as under `constants`, the value stays what it is.
"""

import functools
import inspect
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from leaveout.study.cases import case_values, read_cases
from leaveout.study.from_yaml import MAX_DEPTH
from leaveout.study.keys import MethodKeys
from leaveout.study.places import Place, Places
from leaveout.study.scenarios import spell, spelled_out
from leaveout.study.validation import validate

_SCALARS = (type(None), bool, int, float, str)
_FORMULAS = ("statistics", "per_replicate", "exclude", "only", "labels", "style", "tables", "figures")
"""The keys that never take a function."""
_FOR_BUILTIN_GENERATOR = ("population", "sizes")
_LONGEST_LABEL = 200
_LONGEST_LIST = 10_000
_MOST_LEVELS = 1_000_000
_PLACES = Places()


@dataclass(frozen=True, eq=False)
class GivenObject:
    """A function, or a value that YAML could not hold."""

    value: Any
    place: Place
    label: str | None = None
    """Its label, if it is a level that the study has labelled."""

    def __str__(self) -> str:
        return describe(self.value)

    def __repr__(self) -> str:
        return str(self)

    @property
    def plain(self) -> Any:
        """The value as YAML could hold it, with lists for sequences. Failing that, a level's label, or None."""
        is_level = _is_level(self.place)
        if is_level or not _is_array_over(self.value, _LONGEST_LIST):
            with suppress(RecursionError):
                lists = _as_lists(self.value)
                if _is_plain(lists):
                    return lists
        return (self.label or str(self)) if is_level else None


class Keywords:
    """A study's keyword arguments, read into the form of a study file.

    `keys` has only what YAML could give, and GivenObjects. `functions` are under the texts that stand for them.
    """

    def __init__(self, keywords: Mapping[str, Any]) -> None:
        self.functions: dict[str, GivenObject] = {}
        self._keywords = keywords
        self.keys: dict[str, Any] = self._read(keywords, ())

    def check(self) -> None:
        """Raise InputError for a fault in the keys that shows without loading any function or file."""
        validate(self.keys, spell(self.keys), _PLACES)

    def _read(self, value: Any, place: Place) -> Any:
        if len(place) > MAX_DEPTH:
            raise _PLACES.error(place[:2], f"this nests more than {MAX_DEPTH} levels deep, or holds itself.")
        if self._is_value(place):
            return self._read_value(value, place)
        value = _as_scalar(value)
        if isinstance(value, os.PathLike):
            return os.fsdecode(value)
        if isinstance(value, _SCALARS):
            return value
        if _is_pandas(value, "DataFrame") and place == ("cases",):
            value = value.to_dict("records")
        if isinstance(value, Mapping):
            return {key: self._read(item, (*place, key)) for key, item in _with_text_keys(value, place).items()}
        if callable(value):
            return self._stand_in(value, place)
        if isinstance(value, Iterable) and not _is_pandas(value, "DataFrame"):
            return [self._read(item, (*place, index)) for index, item in enumerate(_in_order(value, place))]
        raise _PLACES.error(place, f"this cannot be a {type(value).__name__}. Give a number, a text or a list.")

    def _stand_in(self, function: Any, place: Place) -> str:
        key = place[2] if place[0] == "methods" and len(place) > 2 else place[0]
        if key in _FORMULAS:
            message = f"this takes names or formulas as text, not the function {describe(function)}. "
            raise _PLACES.error(place, message + "A function of your own goes under `methods`.")
        # `render` joins today's summaries to a stored design, so their texts must differ.
        text = f"{'summary' if key == 'summaries' else 'python'}:{describe(function)}"
        if text in self.functions:
            text += f" ({len(self.functions) + 1})"
        self.functions[text] = GivenObject(function, place)
        return text

    def _read_value(self, value: Any, place: Place) -> Any:
        value = _as_scalar(value)
        if self._is_for_builtin(place):
            return _as_text_or_lists(value)
        try:
            copy = _as_lists(value, kinds=(list,))
        except RecursionError:
            copy = value
        else:
            if _is_plain(copy):
                return copy
        label = place[-1] if _is_level(place) and place[0] != "cases" else None
        if isinstance(label, int) and _telling_words(value) is None:
            cure = f'Give the levels labels, as in {{"{place[-2]}": {{"first": ..., "second": ...}}}}.'
            raise _PLACES.error(place, f"a level that is {describe(value)} has no label. {cure}")
        return GivenObject(value, place, label if isinstance(label, str) else None)

    def _is_value(self, place: Place) -> bool:
        match place:
            case ("constants", str()):
                return True
            case ("methods", str(), str(key)):
                return key not in MethodKeys.model_fields
        return _is_level(place)

    def _is_for_builtin(self, place: Place) -> bool:
        if place[0] == "methods":
            use = _with_text_keys(self._keywords["methods"], ("methods",))[str(place[1])].get("use")
            return isinstance(use, str) and ":" not in use  # and so names no function in a file
        name = place[2] if place[0] == "cases" else place[1]
        return name in _FOR_BUILTIN_GENERATOR and self._keywords.get("generate") is None

    def cases(self, folder: Path) -> list[dict[str, Any]]:
        cases = self.keys.get("cases") or []
        return case_values(read_cases(folder, cases, _PLACES).rows) if isinstance(cases, str) else cases

    def texts_for(self, function: GivenObject, cases: list[dict[str, Any]]) -> set[str]:
        """Return the strings among the arguments that a function may get."""
        tables = [self.keys.get("grid") or {}, self.keys.get("constants") or {}, *cases]
        names = {name for table in tables for name in table}
        wanted = {name for name in names if _asks_for(function.value, name)}
        values = [table[name] for table in tables for name in wanted & table.keys()]
        if function.place[0] == "methods" and function.place[2:] == ("use",):
            keys = self.keys["methods"][function.place[1]]
            values += [value for key, value in keys.items() if key == "vary" or key not in MethodKeys.model_fields]
        return set(_texts_in(values))


def _texts_in(value: Any) -> Iterator[str]:
    if isinstance(value, GivenObject):
        value = _as_lists(value.value, kinds=(list, tuple))
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(item)


# Where the keys hold values for functions


def _is_level(place: Place) -> bool:
    match place:
        case ("grid", str(), _) | ("cases", int(), str()) | ("methods", str(), "vary", str(), _):
            return True
    return False


def _asks_for(function: Any, name: str) -> bool:
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False
    return name in parameters or any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())


# Python's kinds as YAML's


def _is_pandas(value: Any, kind: str) -> bool:
    return "pandas" in sys.modules and isinstance(value, getattr(sys.modules["pandas"], kind))


def _is_array_over(value: Any, size: int) -> bool:
    return isinstance(value, np.ndarray) and value.size > size


def _as_scalar(value: Any) -> Any:
    is_numpy_scalar = isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim)
    return value.item() if is_numpy_scalar and value.dtype.kind in "biufU" else value


def _in_order(items: Iterable[Any], place: Place) -> list[Any]:
    """Return the items as a list. A set is sorted, since its order changes from one Python to the next."""
    values = list(islice(items, _MOST_LEVELS + 1))
    if len(values) > _MOST_LEVELS:
        raise _PLACES.error(place, f"this has more than {_MOST_LEVELS:,} items. Use fewer.")
    if not isinstance(items, set | frozenset):
        return values
    try:
        return sorted(values)
    except TypeError:
        raise _PLACES.error(place, "this set has no order. Give a list.") from None


def _with_text_keys(mapping: Mapping[Any, Any], place: Place) -> dict[str, Any]:
    items: dict[str, Any] = {}
    for key, item in mapping.items():
        text = label_of(key)
        if text in items:
            raise _PLACES.error(place, f"{text!r} is given twice. Keep one.")
        items[text] = item
    return items


def _as_lists(value: Any, kinds: tuple[type, ...] = (list, tuple, range, np.ndarray)) -> Any:
    """Return a copy in which sequences of the given kinds are lists, and NumPy's scalars are Python's."""
    if type(value) is dict:
        return {key: _as_lists(item, kinds) for key, item in value.items()}
    if type(value) not in kinds:
        return _as_scalar(value)
    return [_as_lists(item, kinds) for item in value]


def _is_plain(value: Any) -> bool:
    if type(value) is dict:
        return all(type(key) is str and _is_plain(item) for key, item in value.items())
    if type(value) is list:
        return all(map(_is_plain, value))
    return type(value) in _SCALARS


def _as_text_or_lists(value: Any) -> Any:
    """Return a value for a built-in, which reads a scheme or a distribution from the text that makes it."""
    value = _as_lists(value)
    if isinstance(value, list):
        return [_as_text_or_lists(item) for item in value]
    return value if _is_plain(value) else describe(value)


# Words for values


def label_of(value: Any) -> str:
    """Return the label that a value has as a level or a key.

    >>> [label_of(value) for value in ("", 10, np.float64(0.5), True, (5, 10), np.mean)]
    ['', '10', '0.5', 'true', '[5, 10]', 'mean']
    """
    value = _as_scalar(value)
    return str(spell(value)) if type(value) in _SCALARS else describe(value)


def describe(value: Any) -> str:
    """Describe a value in a few words that stay the same after a restart.

    >>> describe(np.eye(2)), describe(np.eye(30)), describe(functools.partial(round, ndigits=2))
    ('[[1.0, 0.0], [0.0, 1.0]]', 'a 30 × 30 ndarray', 'round(ndigits=2)')
    """
    words = _telling_words(value)
    if words is not None:
        return words
    if callable(value):
        return type(value).__name__
    shape = getattr(value, "shape", None)
    size = f"{' × '.join(map(str, shape))} " if isinstance(shape, tuple) else ""
    return f"a {size}{type(value).__name__}"


def _telling_words(value: Any) -> str | None:
    """Return short, stable words that tell a value from others of its type, or None if there are none."""
    if isinstance(value, functools.partial):
        return _as_call(describe(value.func), value.args, value.keywords)
    if type(value).__module__.startswith("scipy.stats"):
        if hasattr(value, "dist") and hasattr(value, "kwds"):
            return _as_call(value.dist.name, value.args, value.kwds)
        if hasattr(value, "name"):
            return str(value.name)
    if callable(value) and isinstance(getattr(value, "__name__", None), str):
        return str(value.__name__).strip("<>")
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if _is_array_over(value, _LONGEST_LABEL):
        return None
    try:
        lists = _as_lists(value)
        words = spelled_out(spell(lists)) if _is_plain(lists) else repr(value)
    except RecursionError:
        return None
    is_unstable = " at 0x" in words or isinstance(value, set | frozenset)
    return None if is_unstable or "\n" in words or len(words) > _LONGEST_LABEL else words


def _as_call(name: str, arguments: Iterable[Any], keywords: Mapping[str, Any]) -> str:
    parts = [*map(describe, arguments), *(f"{key}={describe(value)}" for key, value in keywords.items())]
    return f"{name}({', '.join(parts)})"
