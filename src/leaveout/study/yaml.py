"""A study file's YAML, with the line and the spelling of every value."""

from __future__ import annotations

import codecs
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from leaveout.files.errors import InputError

MAX_BYTES = 1_000_000
MAX_DEPTH = 50

Place = tuple[str | int, ...]
"""The keys and indices that lead to a value."""

_CORE = "tag:yaml.org,2002:"
_INTEGER = re.compile(r"[-+]?[0-9][0-9_]{0,400}")


@dataclass
class Source:
    path: Path
    text: str
    values: Any = None
    spelled: Any = None
    """Like `values`, with each scalar as the text that the file has."""
    lines: dict[Place, int] = field(default_factory=dict)

    def error(self, place: Place, message: str) -> InputError:
        while place and place not in self.lines:
            place = place[:-1]
        return InputError.at(self.path, self.lines.get(place, 1), message)

    @contextmanager
    def blame(self, *place: str | int, about: str = "") -> Iterator[None]:
        """Give a ValueError the file and line of a place."""
        try:
            yield
        except InputError:
            raise
        except ValueError as error:
            raise self.error(place, f"{about or '.'.join(p for p in place if isinstance(p, str))}: {error}") from None


def read_source(path: Path) -> Source:
    source = Source(path, _read_text(path))
    try:
        with warnings.catch_warnings(action="ignore"):
            root = YAML(typ="safe", pure=True).compose(source.text)
    except MarkedYAMLError as error:
        mark = error.context_mark if "flow" in (error.context or "") else error.problem_mark
        cure = "Check the indentation and brackets, use no tabs, and put quotes round text that has : or # in it."
        raise InputError.at(path, mark.line + 1, f"this is not YAML: {error.problem}. {cure}") from None
    except (YAMLError, AssertionError) as error:
        line = source.text.count("\n", 0, getattr(error, "position", 0)) + 1
        raise InputError.at(path, line, "this is not plain YAML text. Remove any control characters.") from None
    except RecursionError:
        raise InputError.at(path, 1, f"this nests more than {MAX_DEPTH} levels deep. Flatten it.") from None
    if not isinstance(root, MappingNode):
        raise InputError.at(path, 1, "a study is a list of `key: value` lines. `leaveout init DIR` writes one.")
    reader = _Reader(source)
    reader.measure(root, 0)
    source.values, source.spelled = reader.read(root, ())
    return source


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError.at(path, None, f"cannot be read: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise InputError.at(path, 1, "a study file may have 1 MB. Put data in a file of its own, under `inputs`.")
    try:
        return content.decode("utf-16" if content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError.at(path, line, "this is not UTF-8 text. Save the file as UTF-8.") from None


class _Reader:
    def __init__(self, source: Source) -> None:
        self.source = source
        self._sizes: dict[int, int] = {}

    def _error(self, node: Node, message: str) -> InputError:
        return InputError.at(self.source.path, node.start_mark.line + 1, message)

    def measure(self, node: Node, depth: int) -> int:
        """The size with every alias written out, found without writing any out."""
        if depth > MAX_DEPTH:
            raise self._error(node, f"this nests more than {MAX_DEPTH} levels deep, or holds itself. Flatten it.")
        if isinstance(node, ScalarNode):
            return len(node.value) + 1
        if id(node) not in self._sizes:
            children = node.value if isinstance(node, SequenceNode) else [part for pair in node.value for part in pair]
            self._sizes[id(node)] = 1 + sum(self.measure(child, depth + 1) for child in children)
        if self._sizes[id(node)] > MAX_BYTES:
            raise self._error(node, "its aliases expand to more than 1 MB. Use fewer of them.")
        return self._sizes[id(node)]

    def read(self, node: Node, place: Place) -> tuple[Any, Any]:
        """A node's value, and its spelling."""
        self.source.lines.setdefault(place, node.start_mark.line + 1)
        if len(place) > MAX_DEPTH:
            raise self._error(node, f"this nests more than {MAX_DEPTH} levels deep. Flatten it.")
        if not str(node.tag).startswith(_CORE) or "python" in str(node.tag):
            raise self._error(node, f"the tag {node.tag} is not allowed. Remove it, or put the text in quotes.")
        if isinstance(node, ScalarNode):
            return self._scalar(node), node.value
        if isinstance(node, SequenceNode):
            self._refuse_split_calls(node, node.value)
            items = [self.read(item, (*place, index)) for index, item in enumerate(node.value)]
            return [value for value, _ in items], [text for _, text in items]
        pairs = {}
        for key, (key_node, value) in self._pairs(node).items():
            self.source.lines[*place, key] = key_node.start_mark.line + 1
            pairs[key] = self.read(value, (*place, key))
        return {key: value for key, (value, _) in pairs.items()}, {key: text for key, (_, text) in pairs.items()}

    def _pairs(self, node: Node) -> dict[str, tuple[Node, Node]]:
        if not isinstance(node, MappingNode):
            raise self._error(node, "only a mapping can be merged with <<.")
        self._refuse_split_calls(node, [part for pair in node.value for part in pair])
        merged: dict[str, tuple[Node, Node]] = {}
        own: dict[str, tuple[Node, Node]] = {}
        for key, value in node.value:
            if not isinstance(key, ScalarNode):
                raise self._error(key, "a key must be plain text. Put it in quotes.")
            if key.tag == f"{_CORE}merge":
                for other in value.value if isinstance(value, SequenceNode) else [value]:
                    merged = self._pairs(other) | merged
            elif key.value in own:
                first = own[key.value][0].start_mark.line + 1
                raise self._error(key, f"{key.value!r} is given twice, first on line {first}. Keep one.")
            else:
                own[key.value] = key, value
        return merged | own

    def _refuse_split_calls(self, parent: SequenceNode | MappingNode, children: list[Node]) -> None:
        for node in children if parent.flow_style else []:
            if isinstance(node, ScalarNode) and not node.style and node.value.count("(") > node.value.count(")"):
                raise self._error(node, f'YAML splits this at the comma. Put it in quotes: "{node.value}, ...)".')

    def _scalar(self, node: ScalarNode) -> Any:
        text, kind = node.value, str(node.tag).removeprefix(_CORE)
        try:
            if kind == "int":
                return int(text.replace("_", ""), 10 if _INTEGER.fullmatch(text) else 0)
            if kind == "float":
                return float(re.sub(r"\.(?=inf|nan)|_", "", text.lower()))
        except ValueError:
            raise self._error(node, f"{text!r:.40} is no number that can be used. Put it in quotes.") from None
        return {"null": None, "bool": text.lower() in ("true", "yes", "on", "y")}.get(kind, text)
