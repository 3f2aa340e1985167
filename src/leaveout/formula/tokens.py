"""Split a formula into tokens."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from leaveout.formula.nodes import FormulaError

KEYWORDS = ("and", "or", "not")

_TOKEN = re.compile(
    r"""(?P<quoted>`[^`]+`)
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<name>[^\W\d]\w*)
      | (?P<symbol>\*\*|[<>=!]=|[-+*/^<>(),.])
      | (?P<space>\s+)
      | (?P<other>.)""",
    re.VERBOSE | re.DOTALL,
)
_QUOTED_SUBSCRIPT = re.compile(r"""\[\s*(?:"[^"]*"|'[^']*'|`[^`]*`)\s*\]""")


@dataclass(frozen=True)
class Token:
    kind: str
    """The name of a group of `_TOKEN`, or "subscript" for all of the [x] after a closing bracket."""
    word: str
    follows_space: bool

    @property
    def is_operand(self) -> bool:
        """Whether a value ends here, so that a minus after it subtracts."""
        return self.word == ")" or (self.kind not in ("symbol", "other") and self.word not in KEYWORDS)

    @property
    def is_part_of_name(self) -> bool:
        return self.kind in ("name", "quoted") or self.word == "."


def tokenise(text: str) -> list[Token]:
    tokens: list[Token] = []
    position = 0
    follows_space = False
    while position < len(text):
        match = _TOKEN.match(text, position)
        assert match is not None  # any character is at least "other"
        kind = str(match.lastgroup)
        stop = match.end()
        if match.group() == "[" and tokens and tokens[-1].word == ")":
            kind = "subscript"
            stop = _end_of_subscript(text, position)
        if kind != "space":
            tokens.append(Token(kind, text[position:stop], follows_space))
        follows_space = kind == "space"
        position = stop
    return tokens


def _end_of_subscript(text: str, start: int) -> int:
    """The position after the ] that closes the subscript at `start`.

    A coefficient's name may hold anything, such as the brackets of g[T.b]. In quotes they need not match.
    """
    quoted = _QUOTED_SUBSCRIPT.match(text, start)
    if quoted:
        return quoted.end()
    depth = 0
    for position in range(start, len(text)):
        depth += {"[": 1, "]": -1}.get(text[position], 0)
        if depth == 0:
            return position + 1
    raise FormulaError("a [ is not closed. Write a coefficient as in ols(y ~ x)[x].")


def subscript_name(token: Token) -> str:
    name = token.word[1:-1].strip()
    return name[1:-1] if _QUOTED_SUBSCRIPT.fullmatch(token.word) else name


def source_of(tokens: Sequence[Token]) -> str:
    return "".join(f" {token.word}" if token.follows_space else token.word for token in tokens).strip()


def depths(tokens: Sequence[Token]) -> list[int]:
    """How many brackets are open after each token."""
    depth = 0
    result = []
    for token in tokens:
        depth += {"(": 1, ")": -1}.get(token.word, 0)
        result.append(depth)
    return result


def closing_bracket(tokens: Sequence[Token], opening: int) -> int:
    """The position of the bracket that closes the one at `opening`."""
    open_brackets = depths(tokens[opening:])
    if 0 not in open_brackets:
        raise FormulaError(f"a bracket is not closed in {source_of(tokens)!r}.")
    return opening + open_brackets.index(0)


def split_at(tokens: Sequence[Token], *separators: str, keep: bool = False) -> list[list[Token]]:
    """Cut at the separators that are outside brackets. With `keep`, each starts the part after it."""
    parts: list[list[Token]] = [[]]
    for token, depth in zip(tokens, depths(tokens), strict=True):
        if depth == 0 and token.word in separators:
            parts.append([token] if keep else [])
        else:
            parts[-1].append(token)
    return parts
