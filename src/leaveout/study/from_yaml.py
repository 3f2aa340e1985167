"""A study file's YAML, with the line and the spelling of every value."""

import codecs
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from leaveout.errors import InputError
from leaveout.study.places import Place, Places

MAX_BYTES = 1_000_000
MAX_DEPTH = 50

_CORE = "tag:yaml.org,2002:"
_INTEGER = re.compile(r"[-+]?[0-9][0-9_]{0,400}")


@dataclass(frozen=True)
class YamlFile:
    text: str
    values: Any
    spelled: Any
    """Like `values`, with each scalar as the text that the file has."""
    places: Places


def read_yaml(path: Path) -> YamlFile:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError.at(path, None, f"cannot be read: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise InputError.at(path, 1, "a study file may have 1 MB. Put data in a file of its own, under `inputs`.")
    try:
        is_utf16 = content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError.at(path, line, "this is not UTF-8 text. Save the file as UTF-8.") from None
    return parse_yaml(text, path)


def parse_yaml(text: str, path: Path) -> YamlFile:
    """Parse a study's YAML text. `path` is the file that errors name."""
    try:
        with warnings.catch_warnings(action="ignore"):
            root = YAML(typ="safe", pure=True).compose(text)
    except MarkedYAMLError as error:
        mark = error.context_mark if "flow" in (error.context or "") else error.problem_mark
        cure = "Check the indentation and brackets, use no tabs, and put quotes round text that has : or # in it."
        raise InputError.at(path, mark.line + 1, f"this is not YAML: {error.problem}. {cure}") from None
    except (YAMLError, AssertionError) as error:
        line = text.count("\n", 0, getattr(error, "position", 0)) + 1
        raise InputError.at(path, line, "this is not plain YAML text. Remove any control characters.") from None
    except RecursionError:
        raise InputError.at(path, 1, f"this nests more than {MAX_DEPTH} levels deep. Flatten it.") from None
    if not isinstance(root, MappingNode):
        raise InputError.at(path, 1, "a study is a list of `key: value` lines. `leaveout init DIR` writes one.")
    reader = _NodeReader(path)
    reader.measure(root, 0)
    values, spelled = reader.read(root, ())
    return YamlFile(text, values, spelled, Places(path, reader.lines))


def _children(node: Node) -> list[Node]:
    """A sequence's items, or a mapping's keys and values."""
    return list(node.value) if isinstance(node, SequenceNode) else [part for pair in node.value for part in pair]


class _NodeReader:
    def __init__(self, path: Path) -> None:
        self._path = path
        self.lines: dict[Place, int] = {}
        self._sizes: dict[int, int] = {}

    def _error(self, node: Node, message: str) -> InputError:
        return InputError.at(self._path, node.start_mark.line + 1, message)

    def measure(self, node: Node, depth: int) -> int:
        """Return a node's size with every alias expanded, without expanding any. Refuse one too large or too deep."""
        if depth > MAX_DEPTH:
            raise self._error(node, f"this nests more than {MAX_DEPTH} levels deep, or holds itself. Flatten it.")
        if isinstance(node, ScalarNode):
            return len(node.value) + 1
        if id(node) not in self._sizes:
            self._sizes[id(node)] = 1 + sum(self.measure(child, depth + 1) for child in _children(node))
        if self._sizes[id(node)] > MAX_BYTES:
            raise self._error(node, "its aliases expand to more than 1 MB. Use fewer of them.")
        return self._sizes[id(node)]

    def read(self, node: Node, place: Place) -> tuple[Any, Any]:
        """A node's value, and its spelling."""
        self.lines.setdefault(place, node.start_mark.line + 1)
        if len(place) > MAX_DEPTH:
            raise self._error(node, f"this nests more than {MAX_DEPTH} levels deep. Flatten it.")
        if not str(node.tag).startswith(_CORE) or "python" in str(node.tag):
            raise self._error(node, f"the tag {node.tag} is not allowed. Remove it, or put the text in quotes.")
        if isinstance(node, ScalarNode):
            return self._scalar(node), node.value
        if isinstance(node, SequenceNode):
            self._refuse_split_calls(node)
            items = [self.read(item, (*place, index)) for index, item in enumerate(node.value)]
            return [value for value, _ in items], [text for _, text in items]
        values = {}
        spelled = {}
        for key, (key_node, value_node) in self._pairs(node).items():
            self.lines[*place, key] = key_node.start_mark.line + 1
            values[key], spelled[key] = self.read(value_node, (*place, key))
        return values, spelled

    def _pairs(self, node: Node) -> dict[str, tuple[Node, Node]]:
        if not isinstance(node, MappingNode):
            raise self._error(node, "only a mapping can be merged with <<.")
        self._refuse_split_calls(node)
        merged: dict[str, tuple[Node, Node]] = {}
        written: dict[str, tuple[Node, Node]] = {}
        for key, value in node.value:
            if not isinstance(key, ScalarNode):
                raise self._error(key, "a key must be plain text. Put it in quotes.")
            if key.tag == f"{_CORE}merge":
                for other in value.value if isinstance(value, SequenceNode) else [value]:
                    merged = self._pairs(other) | merged
            elif key.value in written:
                first = written[key.value][0].start_mark.line + 1
                raise self._error(key, f"{key.value!r} is given twice, first on line {first}. Keep one.")
            else:
                written[key.value] = key, value
        return merged | written

    def _refuse_split_calls(self, parent: SequenceNode | MappingNode) -> None:
        """Refuse an unquoted call inside brackets, where YAML splits `norm(0, 1)` into `norm(0` and `1)`."""
        if not parent.flow_style:
            return
        for node in _children(parent):
            if isinstance(node, ScalarNode) and not node.style and node.value.count("(") > node.value.count(")"):
                raise self._error(node, f'YAML splits this at the comma. Put it in quotes: "{node.value}, ...)".')

    def _scalar(self, node: ScalarNode) -> Any:
        text = node.value
        kind = str(node.tag).removeprefix(_CORE)
        try:
            if kind == "int":
                return int(text.replace("_", ""), 10 if _INTEGER.fullmatch(text) else 0)
            if kind == "float":
                return float(re.sub(r"\.(?=inf|nan)|_", "", text.lower()))
        except ValueError:
            raise self._error(node, f"{text!r:.40} is no number that can be used. Put it in quotes.") from None
        if kind == "bool":
            return text.lower() in ("true", "yes", "on", "y")
        return None if kind == "null" else text
