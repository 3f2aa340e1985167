"""The work of `leaveout summarise`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import leaveout as lo
from leaveout.cli.analysis import output
from leaveout.cli.analysis.console import Remarks, in_flags, visible, working
from leaveout.cli.analysis.inputs import complete_rows, missing_error, read_file
from leaveout.cli.analysis.output import LabelledRow
from leaveout.cli.analysis.replicate_columns import ReplicateColumns, SummariseFlags
from leaveout.cli.options import CommonFlags
from leaveout.files.errors import InputError
from leaveout.formula.nodes import FormulaError
from leaveout.messages import counted, listed
from leaveout.readers.arrow import Mask, Rows
from leaveout.readers.spelling import shown
from leaveout.summaries.catalogue import Summary
from leaveout.summaries.mcse import RESULT_COLUMNS

# A label column may also be a number in a formula, so labels go by names with backticks, which no formula can use.
_METHOD = "`method`"
_REPLICATE = "`replicate`"


def parse_summaries(texts: Sequence[str]) -> list[Summary]:
    """The summaries that `--summary` flags ask for, each as NAME or NAME=FORMULA."""
    summaries = []
    for text in dict.fromkeys(texts):
        try:
            summaries.append(_parse_summary(text))
        except FormulaError as error:
            raise InputError(f"--summary {shown(text)}: {in_flags(error)}") from None
    if len({summary.name for summary in summaries}) < len(summaries):
        raise InputError("two summaries have one name. Give each --summary its own.")
    return summaries


def _parse_summary(text: str) -> Summary:
    name, equals, formula = (part.strip() for part in text.partition("="))
    # In `mean(a == b)`, the first = stands inside the brackets.
    is_formula_alone = "(" in name and (not equals or name.count("(") != name.count(")"))
    if not name or is_formula_alone:
        raise FormulaError("a formula needs a name. Write NAME=FORMULA.")
    return Summary.defined(name, formula) if equals else Summary.named(name)


def run_summarise(common: CommonFlags, flags: SummariseFlags) -> None:
    with working() as remarks:
        table = read_file(common, expected=[*flags.by, *flags.roles.values(), "estimate", "se", "pvalue"])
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
    if columns.pairing:
        _require_no_repeats(columns, rows[frame.duplicated([*keys, _REPLICATE]).to_numpy()])
    wanted = {summary.name: summary.formula for summary in columns.summaries}
    try:
        with remarks.listening():
            result = lo.summarise(
                frame, wanted, by=keys, truth=columns.truth, level=columns.level, method=_METHOD, replicate=_REPLICATE
            )
    except ValueError as error:
        raise table.error(in_flags(error)) from None
    if result.empty:
        raise table.error("no method has values in the columns that the summaries need. Choose others with --summary.")
    if _METHOD in keys:
        absent = frame[_METHOD][~frame[_METHOD].isin(result[_METHOD])].unique()
        if len(absent):
            note = f"There is no row for {listed(map(shown, absent))}, as the columns needed are all empty."
            remarks.notes.append(note)
    results = []
    for record in result.to_dict("records"):
        labels = tuple(record[key] for key in keys)
        results.append((labels, {key: record[key] for key in RESULT_COLUMNS}))
    return results


def _require_no_repeats(columns: ReplicateColumns, repeats: Rows) -> None:
    if repeats.size:
        (replicate,) = columns.pairing
        raise columns.table.error(
            f"a method has the same {shown(replicate)} as in a row above, so the rows cannot be paired. "
            "Pass --by with each column that tells such rows apart.",
            repeats,
        )


def _frame(columns: ReplicateColumns, rows: Rows) -> tuple[pd.DataFrame, list[str]]:
    """The frame for the library, and its names for the `by` columns."""
    by = {_frame_name(name, columns): labels for name, labels in columns.by.items()}
    label_columns = dict(by)
    if columns.pairing:
        (label_columns[_REPLICATE],) = columns.pairing.values()
    categories = {}
    for name, labels in label_columns.items():
        categories[name] = pd.Categorical.from_codes(labels.codes[rows], pd.Index(labels.names))
    numbers = {name: values[rows] for name, values in (columns.numbers | columns.other_outputs).items()}
    return pd.DataFrame(categories | numbers, index=range(len(rows))), list(by)


def _frame_name(name: str, columns: ReplicateColumns) -> str:
    if name == columns.method:
        return _METHOD
    if name == "statistic" and name not in columns.numbers:  # the library knows this one by name
        return name
    return f"`by {name}`"


def _account_for_failures(columns: ReplicateColumns, rows: Rows, most: int, drop: bool, remarks: Remarks) -> None:
    """Only a study says that its missing values are failures. Elsewhere they may be slips, so the user must."""
    missing = _failures(columns, rows)
    are_accepted = drop or columns.table.study
    if not are_accepted and any(failed.any() for failed in missing.values()):
        raise missing_error(columns.table, missing, "to count such rows as failed replicates, in n_failed")
    remarks.warn(
        f"Replicates without a finite value are left out and counted in n_failed: up to {most:,} in a group. "
        "If they are not a random part of the whole, the summaries are biased."
    )


def _failures(columns: ReplicateColumns, rows: Rows) -> dict[str, Mask]:
    """The missing values that are failures. A column that a working method never gives has none for that method."""
    kinds = _kinds(columns)
    missing = {name: np.isnan(values) for name, values in (columns.numbers | columns.other_outputs).items()}
    ever_gives = {name: np.bincount(kinds, ~absent)[kinds] > 0 for name, absent in missing.items()}
    ever_works = np.logical_or.reduce([gives for name, gives in ever_gives.items() if name != "truth"], initial=False)
    is_kept = np.bincount(rows, minlength=len(columns.table)) > 0
    failures = {}
    for name in columns.numbers:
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
