"""The cells that a view shows, the words that it uses for them, and what a reader must be told about them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from leaveout.messages import listed, suggest
from leaveout.views.cells import (
    NOT_AVERAGED,
    NOT_FACTORS,
    Cell,
    Dimensions,
    Mean,
    find_label,
    grouped,
    require_dimension,
    require_label,
    select,
)
from leaveout.views.keys import View


@dataclass(frozen=True)
class Words:
    """The words to show for names and levels, from a view's `labels`."""

    names: dict[str, str] = field(default_factory=dict)
    levels: dict[tuple[str, str], str] = field(default_factory=dict)

    def name(self, name: str) -> str:
        return self.names.get(name, name)

    def noun(self, name: str) -> str:
        """Return the word for a name in a sentence, which needs one even where `labels` hides it."""
        return self.name(name) or name

    def level(self, name: str, label: str) -> str:
        return self.levels.get((name, label), label)

    def phrase(self, names: Sequence[str], labels: Sequence[str]) -> str:
        """Return a phrase for some levels, for use where no heading names their factors.

        >>> Words().phrase(["method", "n", "trim"], ["welch", "10", ""])
        'welch, n = 10'
        """
        return ", ".join(self._part(name, label) for name, label in zip(names, labels, strict=True) if label)

    def _part(self, name: str, label: str) -> str:
        level = self.level(name, label)
        return level if name in NOT_FACTORS or not self.name(name) else f"{self.name(name)} = {level}"


def read_words(labels: Mapping[str, str | Mapping[str, str]], dimensions: Dimensions) -> Words:
    """Read a view's `labels`. A word under a factor's name wins over one for that level of any factor."""
    names: dict[str, str] = {}
    of_any_factor: dict[tuple[str, str], str] = {}
    of_one_factor: dict[tuple[str, str], str] = {}
    for key, word in labels.items():
        if not isinstance(word, str):
            for text, level_word in word.items():
                of_one_factor[key, require_label(key, text, dimensions)] = level_word
            continue
        meanings = {name: find_label(key, levels) for name, levels in dimensions.items()}
        if key in dimensions:
            names[key] = word
        elif not any(meanings.values()):
            known = [*dimensions, *(label for levels in dimensions.values() for label in levels)]
            raise ValueError(f"`labels` has {key!r}, which is no name or level of the study. {suggest(key, known)}")
        of_any_factor |= {(name, label): word for name, label in meanings.items() if label}
    return Words(names, of_any_factor | of_one_factor)


Key = tuple[str, ...]
"""A combination of labels, one for each of some dimensions, such as a table's row."""


@dataclass(frozen=True)
class ChosenCells:
    """The cells that are left after a view's `where` and `average`. `remarks` go into the note below the view."""

    cells: list[Cell]
    dimensions: Dimensions
    words: Words
    remarks: tuple[str, ...] = ()
    has_fallbacks: bool = False

    def with_failure_rules(self, fallbacks: Mapping[str, str], are_common: bool) -> ChosenCells:
        """Add remarks on how the methods' failures were dealt with. `fallbacks` are by method."""
        names = {method: self.words.level("method", method) for method in [*fallbacks, *fallbacks.values()]}
        shown = [method for method in fallbacks if method in self.dimensions["method"]]
        remarks = [
            f"Where {names[method]} fails, it takes the results of {names[fallbacks[method]]}." for method in shown
        ]
        if are_common:
            remarks.append("A replicate on which any method fails is left out for all.")
        return replace(self, remarks=(*self.remarks, *remarks), has_fallbacks=bool(shown))

    def keys(self, names: Sequence[str]) -> list[Key]:
        """The combinations of labels that occur, in the study's order."""
        ranks = {}
        for name in names:
            ranks[name] = {label: rank for rank, label in enumerate(["", *self.dimensions[name]])}

        def position(key: Key) -> list[int]:
            return [ranks[name][label] for name, label in zip(names, key, strict=True)]

        return sorted(grouped(self.cells, names), key=position)

    def count(self, names: Sequence[str]) -> int:
        """How many combinations of labels occur."""
        return len(grouped(self.cells, names))

    def is_option(self, name: str) -> bool:
        """Whether a name is an option that only some of the methods have."""
        return name not in NOT_FACTORS and any(not cell.labels[name] for cell in self.cells)

    def left_out(self, shown: Collection[str]) -> list[str]:
        """The names that are not shown, although the cells differ in them."""
        return [name for name in self.dimensions if name not in shown and self.count([name]) > 1]

    def first(self, name: str, most: int) -> ChosenCells:
        """Keep only the first levels of a name, for a default view that has no room for them all."""
        labels = self.dimensions[name]
        if len(labels) <= most:
            return self
        cells, dimensions = select(self.cells, self.dimensions, View(where={name: labels[:most]}))
        remark = f"Only the first {most} of the {len(labels):,} levels of {self.words.noun(name)}."
        return replace(self, cells=cells, dimensions=dimensions, remarks=(*self.remarks, remark))

    def context(self, shown: Collection[str]) -> list[str]:
        """Sentences on what all the cells have in common."""
        fixed = [
            f"{self.words.noun(name)} = {self.words.level(name, labels[0])}"
            for name, labels in self.dimensions.items()
            if name not in shown and len(labels) == 1
        ]
        sentences = list(self.remarks)
        if fixed:
            sentences.insert(0, f"For {', '.join(fixed)}.")
        return sentences

    def require_shown_once(self, names: Iterable[str]) -> None:
        """Refuse a name that is used twice, and two levels that would look the same."""
        for name, times in Counter(names).items():
            require_dimension(name, self.dimensions)
            if times > 1:
                raise ValueError(f"{name} is used twice. Keep it in one place.")
            words = Counter(self.words.level(name, label) for label in self.dimensions[name])
            for word, count in words.items():
                if count > 1:
                    raise ValueError(f"`labels` shows two levels of {name} as {word!r}. Give each its own words.")


def choose(
    view: View, cells: Iterable[Cell], dimensions: Dimensions, shown: Collection[str], mean: Mean
) -> ChosenCells:
    """Apply a view's `where`, `average` and `labels`. `shown` are the names under its other keys."""
    for name in view.average:
        if name in NOT_AVERAGED:
            raise ValueError(
                f"`average` takes factors, options and `statistic`. Show each {name} apart, or write their mean as a "
                "summary."
            )
        if name in shown or view.average.count(name) > 1:
            raise ValueError(f"{name} is under `average`, and is used again. Keep it in one place.")
    cells = list(cells)
    words = read_words(view.labels, dimensions)
    chosen_cells, chosen_labels = select(cells, dimensions, view, mean)
    remarks = (_average_remark(view, cells, dimensions, words),) if view.average else ()
    return ChosenCells(chosen_cells, chosen_labels, words, remarks)


def _average_remark(view: View, cells: list[Cell], dimensions: Dimensions, words: Words) -> str:
    """Say what is averaged over, with its levels if `where` keeps only some."""
    parts, kept_labels = select(cells, dimensions, View(where=view.where))
    factors = []
    for name in view.average:
        factor = words.noun(name)
        if len(kept_labels[name]) < len(dimensions[name]):
            levels = [words.level(name, label) for label in kept_labels[name]]
            factor += f" ({', '.join(levels)})"
        factors.append(factor)
    other_names = [name for name in dimensions if name not in view.average]
    sizes = {len(group) for group in grouped(parts, other_names).values()}
    uneven = f", with {min(sizes)} to {max(sizes)} values in a mean" if len(sizes) > 1 else ""
    return f"Averaged over {listed(factors)}{uneven}."
