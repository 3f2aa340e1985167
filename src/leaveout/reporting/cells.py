"""Summaries as labelled cells, and ways to select, group and average them."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

from leaveout.errors import listed, suggest
from leaveout.reporting.keys import Labels, View
from leaveout.reporting.labels import as_text, with_latex

NOT_FACTORS = ("statistic", "method", "summary")
NOT_AVERAGED = ("method", "summary")
Dimensions = Mapping[str, list[str]]
"""The labels, in order, of each factor and varied option, of `statistic` if there is one, of `method` and `summary`."""


@dataclass(frozen=True)
class Cell:
    """The value of one summary, for one method in one scenario."""

    labels: dict[str, str]
    """A label for each dimension. It is "" where the dimension does not apply, as for a method without that option."""
    value: float = math.nan
    mcse: float = math.nan
    n_used: int = 0
    n_failed: int = 0
    n_unmet: int = 0
    """The replicates that do not meet the summary's `where`. summary.csv lacks this, and a summariser adds it."""

    @property
    def count(self) -> int:
        """All the replicates behind the cell."""
        return self.n_used + self.n_failed + self.n_unmet


class SeveralValues(ValueError):
    """The error for a view that puts `count` values in one place, since it does not show the names in `differing`."""

    def __init__(self, count: int, differing: list[str]) -> None:
        cures = ["Show that too", "choose one level with `where`"]
        if set(differing) - set(NOT_AVERAGED):
            cures.append("name it under `average`")
        super().__init__(f"a cell has {count} values, one for each {listed(differing)}. {listed(cures, 'or')}.")
        self.count = count
        self.differing = differing


def as_number(label: str) -> float | None:
    """The finite number that a label spells, if it does."""
    try:
        number = float(label)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def as_quantity(label: str) -> float | None:
    """Return the number that a label stands for on an axis or in a condition, or None if it is no number.

    Python would read the two sizes 100_200 as one number. A label with an underscore is a number only if it cannot be
    several, because digits after an underscore start with 0.

    >>> as_quantity("1_000"), as_quantity("5_10"), as_quantity("100_200")
    (1000.0, None, None)
    """
    is_joined = "_" in label and not re.search(r"_0\d\d(_|$)", label)
    return None if is_joined else as_number(label)


def find_label(text: str, labels: list[str]) -> str | None:
    """The label that the text means: itself, or the only one that is the same number."""
    if text in labels:
        return text
    number = as_number(text)
    if number is None:
        return None
    same = [label for label in labels if as_number(label) == number]
    return same[0] if len(same) == 1 else None


def require_dimension(name: str, dimensions: Dimensions) -> None:
    if name not in dimensions:
        raise ValueError(f"there is no factor {name!r}. {suggest(name, dimensions)}")


def require_label(name: str, text: str, dimensions: Dimensions) -> str:
    """The label of a dimension that the text means, or an error that suggests one."""
    require_dimension(name, dimensions)
    label = find_label(text, dimensions[name])
    if label is None:
        raise ValueError(f"{name} has no level {text!r}. {suggest(text, dimensions[name])}")
    return label


Mean = Callable[[Sequence[Cell]], Cell]
"""A function that returns the mean of some cells, as a cell without labels."""


def independent_mean(cells: Sequence[Cell]) -> Cell:
    """The mean of k cells that share no random numbers, whose MCSE is sqrt(Σ mcse²) / k."""
    return Cell(
        labels={},
        value=sum(cell.value for cell in cells) / len(cells),
        mcse=math.hypot(*(cell.mcse for cell in cells)) / len(cells),
        n_used=sum(cell.n_used for cell in cells),
        n_failed=sum(cell.n_failed for cell in cells),
        n_unmet=sum(cell.n_unmet for cell in cells),
    )


def select(
    cells: Iterable[Cell], dimensions: Dimensions, view: View, mean: Mean = independent_mean
) -> tuple[list[Cell], Dimensions]:
    """The cells and labels that are left after a view's `where` and `average`.

    A `where` on an option keeps the methods that lack the option. A `where` on `statistic` drops the cells that have
    no statistic.
    """
    where = {}
    selected = list(cells)
    for name, texts in view.where.items():
        where[name] = [require_label(name, text, dimensions) for text in texts]
        passing = where[name] if name == "statistic" else [*where[name], ""]
        selected = [cell for cell in selected if cell.labels[name] in passing]
    if not selected:
        raise ValueError("no result has all the levels under `where`. Choose others.")
    for name in view.average:
        require_dimension(name, dimensions)

    remaining = {}
    for name, labels in dimensions.items():
        if name not in view.average:
            present = {cell.labels[name] for cell in selected}
            in_order = dict.fromkeys(where.get(name, labels))
            remaining[name] = [label for label in in_order if label in present]
    if not view.average:
        return selected, remaining

    names, over = list(remaining), view.average
    groups = grouped(selected, names)
    if len(groups) == len(selected) and len(grouped(selected, over)) > 1:
        tied = [name for name in names if len(grouped(selected, [name, *over])) == len(grouped(selected, [name]))]
        raise ValueError(f"{listed(over)} changes only together with {listed(tied or names)}. Average over that too.")
    return [replace(mean(group), labels=dict(zip(names, key, strict=True))) for key, group in groups.items()], remaining


def grouped(cells: Iterable[Cell], names: Sequence[str]) -> dict[tuple[str, ...], list[Cell]]:
    groups: dict[tuple[str, ...], list[Cell]] = {}
    for cell in cells:
        groups.setdefault(tuple([cell.labels[name] for name in names]), []).append(cell)
    return groups


def differing(cells: list[Cell], dimensions: Dimensions) -> list[str]:
    return [name for name in dimensions if len({cell.labels[name] for cell in cells}) > 1]


def by_position(cells: Iterable[Cell], dimensions: Dimensions, names: Sequence[str]) -> dict[tuple[str, ...], Cell]:
    """Return each cell under its labels for `names`, or raise `SeveralValues` if two cells have the same ones.

    So other factors may be left out of `names` as long as that merges no cells.
    """
    for name in names:
        require_dimension(name, dimensions)
    groups = grouped(cells, names)
    for group in groups.values():
        if len(group) > 1:
            raise SeveralValues(len(group), differing(group, dimensions))
    return {key: group[0] for key, group in groups.items()}


# A view's words and notes


@dataclass(frozen=True)
class Words:
    """The words to show for names and levels, from a view's `labels`."""

    names: dict[str, str] = field(default_factory=dict)
    levels: dict[tuple[str, str], str] = field(default_factory=dict)

    def over(self, other: Words) -> Words:
        return Words(other.names | self.names, other.levels | self.levels)

    def name(self, name: str) -> str:
        return self.names.get(name, name)

    def noun(self, name: str) -> str:
        """Return the word for a name in a sentence, which needs one even where `labels` hides it."""
        return self.name(name) or name

    def level(self, name: str, label: str) -> str:
        return self.levels.get((name, label), label)

    def column(self, name: str) -> str:
        """Return the words for a column of the replicates. That of `cox.se` are from those of `cox` and `se`."""
        method, _, own = name.rpartition(".")
        parts = [self.level("method", method), self.name(own)]
        return self.name(name) if name in self.names or parts == [method, own] else ", ".join(filter(None, parts))

    def phrase(self, names: Sequence[str], labels: Sequence[str]) -> str:
        """Return a phrase for some levels, for use where no heading names their factors.

        >>> Words().phrase(["method", "n", "trim"], ["welch", "10", ""])
        'welch, n = 10'
        """
        parts = []
        for name, label in zip(names, labels, strict=True):
            if label:
                is_named = name not in NOT_FACTORS and self.name(name)
                parts.append(f"{self.name(name)} = {self.level(name, label)}" if is_named else self.level(name, label))
        return ", ".join(parts)


def read_words(labels: Labels, dimensions: Dimensions, columns: Collection[str] = ()) -> Words:
    """Read `labels`, which may also name some `columns` of the replicates.

    A word under a factor's name wins over one for that level of any factor.
    """
    names: dict[str, str] = {}
    of_any_factor: dict[tuple[str, str], str] = {}
    of_one_factor: dict[tuple[str, str], str] = {}
    for key, given in labels.items():
        forms = {"text", "latex"}.difference(dimensions.get(key, []))  # a level may have such a name
        if not (isinstance(given, str) or forms & given.keys()):
            for text, level_word in given.items():
                of_one_factor[key, require_label(key, text, dimensions)] = str(level_word)
            continue
        word = given if isinstance(given, str) else _in_two_forms(key, given)
        meanings = {name: find_label(key, levels) for name, levels in dimensions.items()}
        if key in dimensions or key in columns:
            names[key] = word
        elif not any(meanings.values()):
            known = [*dimensions, *(label for levels in dimensions.values() for label in levels), *columns]
            raise ValueError(f"`labels` has {key!r}, which is no name or level of the study. {suggest(key, known)}")
        of_any_factor |= {(name, label): word for name, label in meanings.items() if label}
    return Words(names, of_any_factor | of_one_factor)


def _in_two_forms(key: str, forms: Mapping[str, object]) -> str:
    if forms.keys() != {"text", "latex"}:
        raise ValueError(f"the label of {key} needs both `text` and `latex`, and no other key.")
    return with_latex(str(forms["text"]), str(forms["latex"]))


def words_of_view(view: View, dimensions: Dimensions) -> Words:
    """Return the words of a view's own `labels`, and failing those of its study's."""
    columns = [*view.replicate_columns, *(name.rpartition(".")[2] for name in view.replicate_columns)]
    words = Words()
    for key, given in sorted(view.study_labels.items(), key=lambda item: item[0] in dimensions):  # factors last
        with suppress(ValueError):  # it is for other views, and has been checked with the study
            words = read_words({key: given}, dimensions, columns).over(words)
    return read_words(view.labels, dimensions, columns).over(words)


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
    is_interim: bool = False

    def marked(self, interim: str) -> ChosenCells:
        """Add the sentence that marks interim results, unless it is empty."""
        return replace(self, remarks=(interim, *self.remarks), is_interim=True) if interim else self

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
        return [name for name in differing(self.cells, self.dimensions) if name not in shown]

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
            words = Counter(as_text(self.words.level(name, label)) for label in self.dimensions[name])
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
    words = words_of_view(view, dimensions)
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
