"""Turn the flags for clusters, strata and weights into the library's scheme."""

import fnmatch
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

import leaveout as lo
from leaveout.cli.options import SchemeFlags
from leaveout.cli.output import Notes, in_flags
from leaveout.errors import InputError, listed
from leaveout.formula.nodes import FormulaError
from leaveout.formula.parse import number
from leaveout.readers import DataTable, Labels
from leaveout.readers.numbers import Floats, Mask, Rows, shown
from leaveout.resampling.binding import Sampling
from leaveout.resampling.data import Numbered, combined, numbered
from leaveout.resampling.schemes import Scheme, require_nesting


def label_names(flags: SchemeFlags) -> list[str]:
    return flags.clusters if flags.survey.strata is None else [*flags.clusters, flags.survey.strata]


def as_texts(labels: Labels) -> NDArray[Any]:
    """Each row's label, and None for an empty cell."""
    return np.array([name or None for name in labels.names], dtype=object)[labels.codes]


def refuse_na(table: DataTable, name: str, labels: Labels) -> None:
    """Refuse the label NA, which is R's missing value but also Namibia. As a label it would make a cluster or level."""
    if "NA" in labels.names:
        table.refuse_code(name, "NA", np.flatnonzero(labels.codes == labels.names.index("NA")))


class SamplingColumns:
    """The columns of a file that say how its rows were sampled. `labels` has those that hold labels."""

    def __init__(self, table: DataTable, flags: SchemeFlags, labels: Mapping[str, Labels], remarks: Notes) -> None:
        self._table = table
        self.flags = flags
        survey = flags.survey
        self.missing: dict[str, Mask] = {}
        """A mask of the rows that have no value, by the file's name for each of these columns."""

        def read_labels(name: str) -> Labels:
            name = table.column(name).name
            refuse_na(table, name, labels[name])
            self.missing[name] = labels[name].missing
            return labels[name]

        def read_numbers(name: str) -> Floats:
            values = table.numbers(name)
            self.missing[table.column(name).name] = np.isnan(values)
            return values

        clusters = {table.column(name).name: read_labels(name) for name in flags.clusters}
        if flags.two_way and len(clusters) < 2:
            raise InputError("--two-way needs two different columns for --cluster.")
        self._ways = clusters if flags.two_way else {}
        self.clusters = _combined(list(clusters.values())) if clusters and not flags.two_way else None
        self._strata = None if survey.strata is None else read_labels(survey.strata)
        self._weights = None if survey.weights is None else read_numbers(survey.weights)
        self._fpc = None if survey.fpc is None else read_numbers(survey.fpc)
        self._replicates = {name: read_numbers(name) for name in _replicate_weight_names(table, flags)}
        self._scale = _scale(survey.scale)

        if self._replicates:
            remarks.notes.append(
                f"The {len(self._replicates)} replicate weights are {listed(self._replicates, most=20)}."
            )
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
            return lo.Wild(clusters, flags.wild_weights and flags.wild_weights.value)
        if self._replicates:
            columns = {name: column[rows] for name, column in self._replicates.items()}
            return lo.ReplicateWeights(columns, self._scale, factors=flags.survey.factors)
        if self._strata is not None or self._fpc is not None:
            strata = np.full(len(rows), "all") if self._strata is None else as_texts(self._strata)[rows]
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
    pattern = flags.survey.replicate_weights
    if pattern is None or flags.survey.weights is None:
        return []
    weights = table.column(flags.survey.weights).name  # which 'w*' would match too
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
