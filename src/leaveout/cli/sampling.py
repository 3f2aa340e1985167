"""The flags for clusters, surveys and time series, and the library's scheme that they and a file's columns make."""

import fnmatch
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

import leaveout as lo
from leaveout.cli.options import WildWeights
from leaveout.cli.output import Notes, in_flags
from leaveout.errors import InputError, counted, listed
from leaveout.formula.nodes import FormulaError
from leaveout.formula.written_calls import number
from leaveout.labels import Labels
from leaveout.readers import DataTable
from leaveout.readers.numbers import Floats, Mask, Rows, shown
from leaveout.resampling.binding import Sampling
from leaveout.resampling.clusters import require_nesting
from leaveout.resampling.labels import Numbered, combined, numbered
from leaveout.resampling.schemes import Scheme

_GOES_ONLY_WITH = {
    "--wild": {"--cluster", "--nested", "--weights", "--wild-weights"},
    "--two-way": {"--cluster", "--weights"},
    "--replicate-weights": {"--weights", "--scale", "--factors", "--no-factors"},
    "--stationary": {"--blocks"},
    "--blocks": {"--stationary", "--no-circular"},
    "--threshold": set(),
    "--delete": {"--subsets"},
}
"""The other flags of a scheme that each of these allows. Those of clusters, strata and weights all go together."""
_NEEDS = {
    "--replicate-weights": ["--scale", "--weights"],
    "--scale": ["--replicate-weights"],
    "--factors": ["--replicate-weights"],
    "--no-factors": ["--replicate-weights"],
    "--nested": ["--cluster"],
    "--subsets": ["--delete"],
    "--wild-weights": ["--wild"],
    "--no-circular": ["--blocks"],
}


@dataclass(frozen=True, kw_only=True)
class SchemeFlags:
    """The flags that choose a scheme, checked against each other. Each field has its flag's name and default."""

    cluster: list[str] | None = None
    nested: bool = False
    two_way: bool = False
    wild: bool = False
    wild_weights: WildWeights | None = None
    replicate_weights: str | None = None
    scale: str | None = None
    factors: bool | None = None
    strata: str | None = None
    fpc: str | None = None
    weights: str | None = None
    stationary: bool = False
    blocks: str | None = None
    """A length as it was typed, or auto."""
    circular: bool = True
    threshold: int | None = None
    delete: int | None = None
    subsets: int | None = None

    def __post_init__(self) -> None:
        for flag in self.given:
            for other in self.given:
                if other != flag and other not in _GOES_ONLY_WITH.get(flag, self.given):
                    raise InputError(f"{flag} cannot be used with {other}. Leave out one of the two.")
        for flag in self.given:
            for needed in _NEEDS.get(flag, []):
                if needed not in self.given:
                    raise InputError(f"{flag} needs {needed}. Pass that too, or leave out {flag}.")
        if self.two_way and len(self.cluster or []) != 2:
            raise InputError("--two-way needs two --cluster, as in --cluster firm --cluster year --two-way.")

    @cached_property
    def given(self) -> list[str]:
        """The flags that differ from their defaults, as they are typed."""
        changed = [field.name for field in fields(self) if getattr(self, field.name) not in (field.default, [])]
        words = [f"no_{name}" if getattr(self, name) is False else name for name in changed]
        return [f"--{word.replace('_', '-')}" for word in words]

    @property
    def label_names(self) -> list[str]:
        """The columns that label clusters and strata."""
        return [*(self.cluster or []), *([] if self.strata is None else [self.strata])]

    @property
    def has_blocks(self) -> bool:
        return self.blocks is not None or self.stationary

    @cached_property
    def block_length(self) -> Any:
        """The number that --blocks gives, or None if the length is to be chosen."""
        if self.blocks is None or self.blocks.lower() == "auto":
            return None
        with suppress(ValueError):
            length = float(self.blocks) if self.stationary else int(self.blocks)
            if 1 <= length < math.inf:
                return length
        kind = "number" if self.stationary else "whole number"
        raise InputError(f"--blocks must be auto or a {kind} of at least 1, not {self.blocks!r}.")

    @property
    def takes_single_rows(self) -> bool:
        width = self.block_length if self.has_blocks else self.delete or 1
        return width == 1 and set(self.given) <= {"--blocks", "--no-circular", "--delete", "--subsets"}

    def phrase(self) -> str:
        """What follows "Jackknife" or "Bootstrap" in a title."""
        phrase = self._units()
        if self.strata is not None:
            phrase += f" within the strata in {self.strata}"
        if self.weights is not None:
            phrase += f", weighted by {self.weights}"
        return phrase

    def _units(self) -> str:
        if self.replicate_weights is not None:
            return f" of the replicate weights {self.replicate_weights}"
        if self.cluster:
            return f" of the {'two-way ' * self.two_way}clusters in {listed(dict.fromkeys(self.cluster))}"
        if self.delete is not None:
            return f" of {counted(self.delete, 'row')} at a time"
        if self.has_blocks:
            kind = "stationary" if self.stationary else "circular" if self.circular else "moving"
            if self.block_length is None:
                return f" of {kind} blocks of automatic length"
            rows = f"mean length {self.block_length:g}" if self.stationary else counted(self.block_length, "row")
            return f" of {kind} blocks of {rows}"
        if self.threshold is not None:
            return f" of chunks of {counted(self.threshold, 'cycle')}"
        return ""


class SamplingColumns:
    """The columns of a file that say how its rows were sampled. `labels` has those that hold labels."""

    def __init__(self, table: DataTable, flags: SchemeFlags, labels: Mapping[str, Labels], notes: Notes) -> None:
        self._table = table
        self.flags = flags
        self.missing: dict[str, Mask] = {}
        """A mask of the rows that have no value, by the file's name for each of these columns."""

        def read_labels(name: str) -> Labels:
            name = table.column(name).name
            table.refuse_codes_among(name, labels[name])
            self.missing[name] = labels[name].missing
            return labels[name]

        def read_numbers(name: str) -> Floats:
            values = table.numbers(name)
            self.missing[table.column(name).name] = np.isnan(values)
            return values

        clusters = {table.column(name).name: read_labels(name) for name in flags.cluster or []}
        if flags.two_way and len(clusters) < 2:
            raise InputError("--two-way needs two different columns for --cluster.")
        self._ways = clusters if flags.two_way else {}
        self.clusters = _combined(list(clusters.values())) if clusters and not flags.two_way else None
        self._strata = None if flags.strata is None else read_labels(flags.strata)
        self._weights = None if flags.weights is None else read_numbers(flags.weights)
        self._fpc = None if flags.fpc is None else read_numbers(flags.fpc)
        self._replicates = {name: read_numbers(name) for name in _replicate_weight_names(table, flags)}
        self._scale = _scale(flags.scale)

        if self._replicates:
            notes.add(f"The {len(self._replicates)} replicate weights are {listed(self._replicates, most=20)}.")
        if len(clusters) > 1 and not (flags.nested or flags.two_way):
            _require_nesting(table, clusters, self._strata)

    def sampling(self, rows: Rows) -> Sampling:
        try:
            return Sampling(self._scheme(rows), None if self._weights is None else self._weights[rows])
        except ValueError as error:
            raise self._table.error(in_flags(error)) from None

    def cluster_name(self, label: Any) -> str:
        """The file's name for a cluster, whose label for the library is its code, after its stratum's if need be."""
        if self.clusters is None:  # a pair of codes, of which a whole cluster has one
            ways = zip(self._ways.items(), label, strict=True)
            return ", ".join(f"{name} {labels.names[code]}" for (name, labels), code in ways if code is not None)
        stratum, comma, code = str(label).rpartition(", ")
        return f"{stratum}{comma}{self.clusters.names[int(code)]}"

    def _scheme(self, rows: Rows) -> Scheme | None:
        flags = self.flags
        clusters = None if self.clusters is None else self.clusters.codes[rows]
        if self._ways:
            return lo.TwoWay(*(labels.codes[rows] for labels in self._ways.values()))
        if flags.wild:
            return lo.Wild(clusters, flags.wild_weights)
        if self._replicates:
            columns = {name: column[rows] for name, column in self._replicates.items()}
            return lo.ReplicateWeights(columns, self._scale, factors=flags.factors)
        if self._strata is not None or self._fpc is not None:
            strata = np.full(len(rows), "all") if self._strata is None else self._strata.by_row()[rows]
            return lo.Strata(strata, clusters, None if self._fpc is None else self._fpc[rows])
        if clusters is not None:
            return lo.Clusters(clusters)
        if flags.delete is not None:
            return lo.DeleteD(flags.delete, n_subsets=flags.subsets or lo.DeleteD.n_subsets)
        if flags.stationary:
            return lo.StationaryBlocks(flags.block_length)
        if flags.has_blocks:
            return lo.MovingBlocks(flags.block_length, circular=flags.circular)
        return None if flags.threshold is None else lo.Threshold(flags.threshold)


def _combined(columns: list[Labels]) -> Labels:
    together = combined([Numbered(column.names, column.codes) for column in columns])
    return Labels(list(together.labels), together.numbers.astype(np.intp))


def _require_nesting(table: DataTable, clusters: dict[str, Labels], strata: Labels | None) -> None:
    """Refuse columns of clusters whose labels cross within a stratum."""
    outer = [strata] if strata else []
    is_labelled = ~np.logical_or.reduce([labels.missing for labels in [*outer, *clusters.values()]])
    columns = {name: numbered(_combined([*outer, labels]).codes[is_labelled]) for name, labels in clusters.items()}
    try:
        require_nesting(columns)
    except ValueError as error:
        raise table.error(in_flags(error)) from None


def _replicate_weight_names(table: DataTable, flags: SchemeFlags) -> list[str]:
    pattern = flags.replicate_weights
    if pattern is None or flags.weights is None:
        return []
    weights = table.column(flags.weights).name  # which 'w*' would match too
    others = [name for name in table.names if name != weights]
    names = [name for name in others if fnmatch.fnmatchcase(name.casefold(), pattern.casefold())]
    if len(names) < 2:
        raise table.error(
            f"--replicate-weights {shown(pattern)} must match at least two columns. Write a pattern in quotes, such as "
            f"'rw*'. The columns are {listed(map(shown, table.names))}."
        )
    return names


def _scale(text: str | None) -> float | list[float]:
    """One factor, or one for each column if there are commas between them."""
    try:
        scales = [1.0] if text is None else [number(part, {}) for part in text.split(",")]
    except FormulaError:
        scales = [0]
    if min(scales) <= 0:
        rule = "a number above 0, such as 0.05 or 14/15, or one for each column with commas between them"
        raise InputError(f"--scale must be {rule}, not {shown(str(text))}.")
    return scales if len(scales) > 1 else scales[0]
