"""R's own format for objects, as `serialize` writes it in version 2. It is described in R Internals, section 1.8.

Vectors and lists are read whole. Functions, environments and the like are only passed over.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# R's numbers for its types.
NULL, SYMBOL, PAIRLIST, CLOSURE, ENVIRONMENT, PROMISE, CALL, SPECIAL, BUILTIN, STRING = range(10)
LOGICAL = 10
INTEGER, DOUBLE, COMPLEX, CHARACTER, DOTS = range(13, 18)
LIST, EXPRESSION, BYTECODE, POINTER, WEAK_REFERENCE, RAW, S4 = range(19, 26)
_PAIRLIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES = 239, 240
_REPEATED, _TO_BE_REPEATED = 243, 244
_PERSISTENT, _PACKAGE, _NAMESPACE = range(247, 250)
_NIL, _REFERENCE = 254, 255
_SINGLETONS = {241, 242, 250, 251, 252, 253}
"""The type codes of objects that are written without any content, such as the global environment."""

_IS_OBJECT = 1 << 8
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_IS_LATIN_1 = 1 << 14
_IS_UTF_8 = 1 << 15

NA_INTEGER = -(2**31)
_DTYPES = {LOGICAL: ">i4", INTEGER: ">i4", DOUBLE: ">f8", COMPLEX: ">c16"}
_HEADER = b"X\n" + struct.pack(">iii", 2, 0x040000, 0x020300)
_WORD = struct.Struct(">i")
_TWO_WORDS = struct.Struct(">ii")


@dataclass
class RObject:
    kind: int
    items: Any = ()
    """An array of numbers, bytes, a list of texts with None for NA, or a list of objects. Other kinds have none."""
    attributes: dict[str, RObject] = field(default_factory=dict)

    def attribute(self, name: str) -> list[Any]:
        return list(self.attributes[name].items) if name in self.attributes else []

    @property
    def fields(self) -> dict[str, RObject]:
        """The items of a named list, by name."""
        return dict(zip(self.attribute("names"), self.items, strict=True))


def texts(items: Any) -> RObject:
    return RObject(CHARACTER, list(items))


def named_list(fields: Mapping[str, RObject]) -> RObject:
    return RObject(LIST, list(fields.values()), {"names": texts(fields)})


def raw(data: bytes) -> RObject:
    return RObject(RAW, data)


def serialize(value: RObject) -> bytes:
    parts = [_HEADER]
    _write(value, parts)
    return b"".join(parts)


def _write(value: RObject, parts: list[bytes]) -> None:
    if value.kind == NULL:
        parts.append(_WORD.pack(_NIL))
        return
    flags = value.kind
    if value.attributes:
        flags |= _HAS_ATTRIBUTES | (_IS_OBJECT if "class" in value.attributes else 0)
    parts.append(_TWO_WORDS.pack(flags, len(value.items)))
    if value.kind == LIST:
        for item in value.items:
            _write(item, parts)
    elif value.kind == RAW:
        parts.append(value.items)
    elif value.kind == CHARACTER:
        parts.extend(map(_string, value.items))
    else:
        parts.append(np.asarray(value.items, _DTYPES[value.kind]).tobytes())
    for name, attribute in value.attributes.items():
        parts.append(_TWO_WORDS.pack(PAIRLIST | _HAS_TAG, SYMBOL) + _string(name))
        _write(attribute, parts)
    if value.attributes:
        parts.append(_WORD.pack(_NIL))


def _string(text: str | None) -> bytes:
    if text is None:
        return _TWO_WORDS.pack(STRING, -1)
    if "\0" in text:
        raise TypeError(f"R has no text with a null character, as in {text!r:.60}.")
    encoded = text.encode("utf-8", "surrogateescape")
    return _TWO_WORDS.pack(STRING | _IS_UTF_8, len(encoded)) + encoded


def is_null(data: bytes) -> bool:
    return data.startswith(_WORD.pack(_NIL), len(_HEADER))


def unserialize(data: bytes) -> RObject:
    return _Reader(data).item()


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data = data
        self._position = len(_HEADER)
        self._references: list[RObject] = []

    def item(self, flags: int | None = None) -> RObject:
        if flags is None:
            flags = self._word()
        kind = flags & 255
        items: Any
        if kind in _DTYPES:
            items = np.frombuffer(self._data, _DTYPES[kind], self._length(), self._position)
            self._position += items.nbytes
        elif kind == RAW:
            length = self._length()
            items = self._data[self._position : self._position + length]
            self._position += length
        elif kind == CHARACTER:
            items = [self._string() for _ in range(self._length())]
        elif kind in (LIST, EXPRESSION):
            items = [self.item() for _ in range(self._length())]
        else:
            return self._other(kind, flags)
        return RObject(kind, items, self._pairs(self._word()) if flags & _HAS_ATTRIBUTES else {})

    def _word(self) -> int:
        self._position += 4
        word: int = _WORD.unpack_from(self._data, self._position - 4)[0]
        return word

    def _length(self) -> int:
        length = self._word()
        return length if length >= 0 else (self._word() << 32) + self._word() % 2**32

    def _string(self) -> str | None:
        flags, length = _TWO_WORDS.unpack_from(self._data, self._position)
        start = self._position + 8
        self._position = start + max(length, 0)
        if length < 0:
            return None
        return self._data[start : self._position].decode("latin-1" if flags & _IS_LATIN_1 else "utf-8", "replace")

    def _pairs(self, flags: int) -> dict[str, RObject]:
        """The tagged items of a pairlist or a call."""
        pairs = {}
        while flags & 255 in (PAIRLIST, CALL, DOTS):
            if flags & _HAS_ATTRIBUTES:
                self.item()
            tag = self.item().items[0] if flags & _HAS_TAG else ""
            pairs[tag] = self.item()
            flags = self._word()
        if flags != _NIL:
            self.item(flags)
        return pairs

    def _other(self, kind: int, flags: int) -> RObject:
        if kind == _NIL:
            return RObject(NULL)
        if kind == _REFERENCE:
            return self._references[((flags >> 8) or self._word()) - 1]
        value = RObject(kind)
        if kind in (SYMBOL, ENVIRONMENT, POINTER, WEAK_REFERENCE, _PERSISTENT, _PACKAGE, _NAMESPACE):
            self._references.append(value)
        if kind == SYMBOL:
            value.items = [self._string()]
        elif kind in (PAIRLIST, CALL, DOTS):
            self._pairs(flags)
        elif kind in (CLOSURE, PROMISE):
            self._pass_items(2 + bool(flags & _HAS_ATTRIBUTES) + bool(flags & _HAS_TAG))
        elif kind == ENVIRONMENT:
            self._word()
            self._pass_items(4)
        elif kind in (_PERSISTENT, _PACKAGE, _NAMESPACE):
            self._word()
            value.items = [self._string() for _ in range(self._word())]
        elif kind not in _SINGLETONS:
            self._pass_body(kind)
            value.attributes = self._pairs(self._word()) if flags & _HAS_ATTRIBUTES else {}
        return value

    def _pass_items(self, count: int) -> None:
        for _ in range(count):
            self.item()

    def _pass_body(self, kind: int) -> None:
        if kind in (SPECIAL, BUILTIN, STRING):
            length = self._word()
            self._position += max(length, 0)
        elif kind == POINTER:
            self._pass_items(2)
        elif kind == BYTECODE:
            self._word()
            self._pass_bytecode()
        elif kind not in (WEAK_REFERENCE, S4):
            raise TypeError(f"R wrote an object of type {kind}, which leaveout cannot read.")

    def _pass_bytecode(self) -> None:
        self.item()
        for _ in range(self._word()):
            kind = self._word()
            if kind == BYTECODE:
                self._pass_bytecode()
            else:
                self._pass_constant(kind)

    def _pass_constant(self, kind: int) -> None:
        while kind in (PAIRLIST, CALL, _PAIRLIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES, _TO_BE_REPEATED):
            if kind == _TO_BE_REPEATED:
                self._word()
                kind = self._word()
            self._pass_items(2 if kind in (_PAIRLIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES) else 1)
            self._pass_constant(self._word())
            kind = self._word()
        if kind == _REPEATED:
            self._word()
        else:
            self.item()
