"""The words that a view shows for names and levels."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from leaveout.messages import suggest
from leaveout.views.cells import NOT_FACTORS, Dimensions, find_label, require_label


@dataclass(frozen=True)
class Words:
    names: dict[str, str] = field(default_factory=dict)
    levels: dict[tuple[str, str], str] = field(default_factory=dict)

    def name(self, name: str) -> str:
        return self.names.get(name, name)

    def noun(self, name: str) -> str:
        """For a sentence, which needs a name even where `labels` hides it."""
        return self.name(name) or name

    def level(self, name: str, label: str) -> str:
        return self.levels.get((name, label), label)

    def phrase(self, names: Sequence[str], labels: Sequence[str]) -> str:
        """Levels that must stand without a heading.

        >>> Words().phrase(["method", "n", "trim"], ["welch", "10", ""])
        'welch, n = 10'
        """
        return ", ".join(self._part(name, label) for name, label in zip(names, labels, strict=True) if label)

    def _part(self, name: str, label: str) -> str:
        level = self.level(name, label)
        return level if name in NOT_FACTORS or not self.name(name) else f"{self.name(name)} = {level}"


def read_words(labels: Mapping[str, str | Mapping[str, str]], dimensions: Dimensions) -> Words:
    """A word under a factor's name wins over one for that level of any factor."""
    names: dict[str, str] = {}
    anywhere: dict[tuple[str, str], str] = {}
    own: dict[tuple[str, str], str] = {}
    for key, word in labels.items():
        if not isinstance(word, str):
            own |= {(key, require_label(key, text, dimensions)): shown for text, shown in word.items()}
            continue
        found = {(name, label): word for name, levels in dimensions.items() if (label := find_label(key, levels))}
        if key in dimensions:
            names[key] = word
        elif not found:
            known = [*dimensions, *(label for levels in dimensions.values() for label in levels)]
            raise ValueError(f"`labels` has {key!r}, which is no name or level of the study. {suggest(key, known)}")
        anywhere |= found
    return Words(names, anywhere | own)
