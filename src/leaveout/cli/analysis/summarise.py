"""The work of `leaveout summarise`."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd

import leaveout as lo
from leaveout.cli.analysis import output
from leaveout.cli.analysis.console import Remarks, in_flags, visible, working
from leaveout.cli.analysis.inputs import complete_rows, missing_error, read_file
from leaveout.cli.analysis.output import LabelledRow
from leaveout.cli.analysis.replicate_columns import ONE_LEVEL, ReplicateColumns, SummariseFlags
from leaveout.cli.options import CommonFlags
from leaveout.messages import counted, listed
from leaveout.readers import Labels
from leaveout.readers.arrow import Mask, Rows
from leaveout.readers.spelling import shown
from leaveout.summaries.catalogue import NULL_VALUE, end_and_level
from leaveout.summaries.column_checks import pooled_factors
from leaveout.summaries.mcse import RESULT_COLUMNS

# A label column may also be a number in a formula, so labels go by names with backticks, which no formula can use.
_METHOD = "`method`"
_REPLICATE = "`replicate`"


def run_summarise(common: CommonFlags, flags: SummariseFlags) -> None:
    with working() as remarks:
        table = read_file(common, [*flags.by, *flags.roles.values(), "estimate", "se", "pvalue"], flags.of_numbers)
        columns = ReplicateColumns(table, flags, remarks)
        remarks.progress.begin(f"Summarising {counted(len(table), 'row')}")
        # In a study, an empty label is that of an option which the method does not have.
        required = {} if table.study else columns.by | columns.pairing
        missing = {name: labels.missing for name, labels in required.items()}
        rows = complete_rows(table, missing, common.drop_missing, remarks)
        results = _summarise(columns, rows, remarks)
        most_failed = max(row["n_failed"] for _, row in results)
        if most_failed:
            _account_for_failures(columns, rows, most_failed, common.drop_missing, remarks)
        remarks.notes[:0] = table.notes
        if common.plot:
            _draw(common.plot, results, columns, remarks)
    title = f"Summaries with their Monte Carlo standard errors, at the {output.percent(columns.level)} level"
    output.write(title, list(columns.by), results, common.format, error="mcse")


def _summarise(columns: ReplicateColumns, rows: Rows, remarks: Remarks) -> list[LabelledRow]:
    table = columns.table
    frame, keys = _frame(columns, rows)
    _check_repeats(columns, rows, remarks)
    try:
        with remarks.listening():
            result = lo.summarise(
                frame,
                {summary.name: summary.formula for summary in columns.summaries},
                by=keys,
                truth=columns.constants.get("truth"),
                null_value=NULL_VALUE if NULL_VALUE in columns.numbers else columns.constants.get(NULL_VALUE, 0),
                level=columns.level,
                method=_METHOD,
                replicate=_REPLICATE,
            )
    except ValueError as error:
        raise table.error(in_flags(error)) from None
    if result.empty:
        raise table.error(_why_no_rows(columns))
    if _METHOD in keys:
        methods = frame[_METHOD].unique()
        absent = methods[~methods.isin(result[_METHOD])]
        if len(absent):
            remarks.notes.append(f"There is no row for {listed(map(shown, absent))}, for want of the columns needed.")
    results = []
    for record in result.to_dict("records"):
        labels = tuple(record[key] for key in keys)
        results.append((labels, {key: record[key] for key in RESULT_COLUMNS}))
    return results


def _why_no_rows(columns: ReplicateColumns) -> str:
    names = [name for summary in columns.summaries for name in summary.names]
    if any(level for _, level in map(end_and_level, names)) and "low" in columns.numbers:
        return ONE_LEVEL
    return "no method has values in the columns that the summaries need. Choose others with --summary."


def _check_repeats(columns: ReplicateColumns, rows: Rows, remarks: Remarks) -> None:
    """A replicate that comes twice in a group suggests that --by lacks a factor. Such rows cannot be paired."""
    table = columns.table
    replicate = columns.source("replicate")
    if not replicate or (table.study and not columns.pairing):  # a study names its factors itself
        return
    keys = list(dict.fromkeys(filter(None, [*columns.by, columns.method, replicate])))
    labels = {name: columns.by.get(name) or table.labels(name) for name in keys}
    rows = rows[~labels[replicate].missing[rows]]
    frame = pd.DataFrame({name: labels[name].codes[rows] for name in keys})
    repeats = rows[frame.duplicated().to_numpy()]
    if not repeats.size:
        return

    candidates = {name: table.labels(name).codes[rows] for name in columns.possible_factors}
    factors = pooled_factors(frame.assign(**candidates), keys, candidates)
    flags = " ".join(f"--by {shlex.quote(name)}" for name in [*columns.by, *factors])
    if columns.pairing:
        cure = f"Pass {flags}." if factors else "Pass --by with each column that tells such rows apart."
        problem = f"a method has the same {shown(replicate)} as in a row above, so the rows cannot be paired."
        raise table.error(f"{problem} {cure}", repeats)
    problem = f"Values of {shown(replicate)} repeat within a group"
    if factors:
        names = listed(map(shown, factors))
        remarks.warn(f"{problem}, so rows that differ in {names} are pooled. Pass {flags} to keep them apart.")
    else:
        remarks.warn(
            f"{problem}, first in {table.place(repeats[:1])}. If rows are there twice, the MCSEs are too small."
        )


def _frame(columns: ReplicateColumns, rows: Rows) -> tuple[pd.DataFrame, list[str]]:
    """The frame for the library, and its names for the `by` columns."""
    by = {_frame_name(name, columns): labels for name, labels in columns.by.items()}
    label_columns = dict(by)
    if columns.pairing:
        (label_columns[_REPLICATE],) = columns.pairing.values()
    categories = {name: _categorical(labels, rows) for name, labels in label_columns.items()}
    numbers = {name: values[rows] for name, values in (columns.numbers | columns.other_outputs).items()}
    texts = {}
    for name, labels in columns.texts.items():
        texts[name] = _categorical(labels, rows).set_categories([label for label in labels.names if label])
    return pd.DataFrame(categories | numbers | texts, index=range(len(rows))), list(by)


def _categorical(labels: Labels, rows: Rows) -> "pd.Categorical[str]":
    return pd.Categorical.from_codes(labels.codes[rows], pd.Index(labels.names))


def _frame_name(name: str, columns: ReplicateColumns) -> str:
    if name == columns.method:
        return _METHOD
    if name == "statistic" and name not in columns.numbers:  # the library knows this one by name
        return name
    return f"`by {name}`"


def _account_for_failures(columns: ReplicateColumns, rows: Rows, most: int, drop: bool, remarks: Remarks) -> None:
    """A missing value may be a slip. A study says that it is a failure, as do --drop-missing and `failure_rate`."""
    missing = _failures(columns, rows)
    are_accepted = drop or columns.table.study or columns.counts_failures
    if not are_accepted and any(failed.any() for failed in missing.values()):
        raise missing_error(columns.table, missing, "to count such rows as failed replicates, in n_failed")
    remarks.warn(
        f"Replicates without a finite value are left out and counted in n_failed: up to {most:,} in a group. "
        "If they are not a random part of the whole, the summaries are biased."
    )


def _failures(columns: ReplicateColumns, rows: Rows) -> dict[str, Mask]:
    """The missing values that are failures. A column that a working method never gives has none for that method."""
    kinds = _kinds(columns)
    missing = columns.missing
    ever_gives = {name: np.bincount(kinds, ~absent)[kinds] > 0 for name, absent in missing.items()}
    outputs = [gives for name, gives in ever_gives.items() if name not in ("truth", NULL_VALUE)]
    ever_works = np.logical_or.reduce(outputs, initial=False)
    is_kept = np.bincount(rows, minlength=len(columns.table)) > 0
    failures = {}
    for name in [*columns.numbers, *columns.texts]:
        is_expected = ever_gives[name] | ~ever_works
        failures[str(columns.source(name))] = missing[name] & is_kept & is_expected
    return failures


def _kinds(columns: ReplicateColumns) -> Rows:
    """Number the rows by their method and statistic, as far as the groups keep those apart."""
    methods = columns.by.get(columns.method or "")
    if methods is None:
        return np.zeros(len(columns.table), np.intp)
    statistics = columns.by.get("statistic")
    if statistics is None:
        return methods.codes
    return methods.codes * len(statistics.names) + statistics.codes


def _draw(path: Path, results: list[LabelledRow], columns: ReplicateColumns, remarks: Remarks) -> None:
    from leaveout.render import data_plots

    output.require_legible(path, len({labels for labels, _ in results}), "groups", most=200)
    panels = []
    for summary in columns.summaries:
        groups = [(labels, row) for labels, row in results if row["summary"] == summary.name]
        if groups:
            names = [visible(", ".join(labels)) for labels, _ in groups]
            values = [row["value"] for _, row in groups]
            errors = [row["mcse"] for _, row in groups]
            panels.append(data_plots.Lollipops(summary, names, values, errors))
    with output.drawing(path, remarks):
        data_plots.draw_summaries(path, panels, columns.level)
