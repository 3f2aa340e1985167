"""The work of `leaveout summarise`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import leaveout as lo
from leaveout.cli.data import output
from leaveout.cli.data.columns import complete_rows, missing_error
from leaveout.cli.data.options import Format, Source
from leaveout.cli.data.plots import drawing, require_legible
from leaveout.cli.data.remarks import Remarks, working
from leaveout.cli.data.replicates import Replicates, Request
from leaveout.cli.data.terminal import visible
from leaveout.cli.data.wording import in_flags
from leaveout.files.errors import InputError
from leaveout.formula.nodes import FormulaError
from leaveout.messages import counted, listed
from leaveout.readers.arrow import Mask, Rows
from leaveout.readers.cells import shown
from leaveout.summaries.catalogue import Summary
from leaveout.summaries.mcse import RESULT_COLUMNS

# A label column may also be a number in a formula, so labels go by names with backticks, which no formula can use.
_METHOD, _REPLICATE = "`method`", "`replicate`"


def parse_summaries(texts: Sequence[str]) -> list[Summary]:
    summaries = []
    for text in dict.fromkeys(texts):
        name, equals, formula = (part.strip() for part in text.partition("="))
        try:
            if not name or ("(" in name and (not equals or name.count("(") != name.count(")"))):
                raise FormulaError("a formula needs a name. Write NAME=FORMULA.")
            summaries.append(Summary.defined(name, formula) if equals else Summary.named(name))
        except FormulaError as error:
            raise InputError(f"--summary {shown(text)}: {in_flags(str(error))}") from None
    if len({summary.name for summary in summaries}) < len(summaries):
        raise InputError("two summaries have one name. Give each --summary its own.")
    return summaries


def report(source: Source, request: Request, form: Format, plot: Path | None) -> None:
    with working() as remarks:
        table = source.read(expected=[*request.by, *request.roles.values(), "estimate", "se", "pvalue"])
        replicates = Replicates(table, request, remarks)
        remarks.progress.begin(f"Summarising {counted(len(table), 'row')}")
        # In a study, an empty label is that of an option which the method does not have.
        labels = {} if table.study else replicates.by | replicates.pairing
        rows = complete_rows(table, {name: own.missing for name, own in labels.items()}, source.drop_missing, remarks)
        results = _summarise(replicates, rows, remarks)
        if most := max(row["n_failed"] for _, row in results):
            _account_for_failures(replicates, rows, most, source.drop_missing, remarks)
        remarks.notes[:0] = table.notes
        if plot:
            _draw(plot, results, replicates, remarks)
    title = f"Summaries with their Monte Carlo standard errors, at the {output.percent(replicates.level)} level"
    output.write(title, list(replicates.by), results, form, error="mcse")


def _summarise(replicates: Replicates, rows: Rows, remarks: Remarks) -> list[output.Labelled]:
    table = replicates.table
    frame, keys = _frame(replicates, rows)
    if replicates.pairing and (repeats := rows[frame.duplicated([*keys, _REPLICATE]).to_numpy()]).size:
        raise table.error(
            f"a method has the same {shown(*replicates.pairing)} as in a row above, so the rows cannot be paired. "
            "Pass --by with each column that tells such rows apart.",
            repeats,
        )
    wanted, truth = {summary.name: summary.formula for summary in replicates.summaries}, replicates.truth
    try:
        with remarks.listening():
            result = lo.summarise(
                frame, wanted, by=keys, truth=truth, level=replicates.level, method=_METHOD, replicate=_REPLICATE
            )
    except ValueError as error:
        raise table.error(in_flags(str(error))) from None
    if result.empty:
        raise table.error("no method has values in the columns that the summaries need. Choose others with --summary.")
    if _METHOD in keys and len(absent := frame[_METHOD][~frame[_METHOD].isin(result[_METHOD])].unique()):
        remarks.notes.append(f"There is no row for {listed(map(shown, absent))}, as the columns needed are all empty.")
    records = result.to_dict("records")
    return [(tuple(row[key] for key in keys), {key: row[key] for key in RESULT_COLUMNS}) for row in records]


def _frame(replicates: Replicates, rows: Rows) -> tuple[pd.DataFrame, list[str]]:
    """The frame, and its names for the `by` columns."""
    keys = {} if "statistic" in replicates.numbers else {"statistic": "statistic"}  # the library knows it by name
    keys[replicates.method or ""] = _METHOD
    by = {keys.get(name, f"`by {name}`"): own for name, own in replicates.by.items()}
    labels = by | dict(zip([_REPLICATE], replicates.pairing.values(), strict=False))
    columns = {key: pd.Categorical.from_codes(own.codes[rows], pd.Index(own.names)) for key, own in labels.items()}
    numbers = {name: values[rows] for name, values in (replicates.numbers | replicates.other_outputs).items()}
    return pd.DataFrame(columns | numbers, index=range(len(rows))), list(by)


def _account_for_failures(replicates: Replicates, rows: Rows, most: int, allowed: bool, remarks: Remarks) -> None:
    """Only a study says that its missing values are failures. Elsewhere they may be slips, so the user must."""
    missing = _failures(replicates, rows)
    if not (allowed or replicates.table.study) and any(own.any() for own in missing.values()):
        raise missing_error(replicates.table, missing, "to count such rows as failed replicates, in n_failed")
    remarks.warn(
        f"Replicates without a finite value are left out and counted in n_failed: up to {most:,} in a group. "
        "If they are not a random part of the whole, the summaries are biased."
    )


def _failures(replicates: Replicates, rows: Rows) -> dict[str, Mask]:
    """Missing values, but for a column that a method never gives for a statistic although it gives others."""
    count = len(replicates.table)
    methods = own.codes if (own := replicates.by.get(replicates.method or "")) else np.zeros(count, np.intp)
    if replicates.method in replicates.by and (statistics := replicates.by.get("statistic")):
        methods = methods * len(statistics.names) + statistics.codes
    missing = {name: np.isnan(values) for name, values in (replicates.numbers | replicates.other_outputs).items()}
    gives = {name: np.bincount(methods, ~absent)[methods] > 0 for name, absent in missing.items()}
    works = np.logical_or.reduce([given for name, given in gives.items() if name != "truth"], initial=False)
    kept = np.bincount(rows, minlength=count) > 0
    return {str(replicates.source(name)): missing[name] & kept & (gives[name] | ~works) for name in replicates.numbers}


def _draw(path: Path, results: list[output.Labelled], replicates: Replicates, remarks: Remarks) -> None:
    from leaveout.render import data_plots

    require_legible(path, len({labels for labels, _ in results}), "groups", most=200)
    panels = []
    for summary in replicates.summaries:
        if own := [(labels, row) for labels, row in results if row["summary"] == summary.name]:
            names = [visible(", ".join(labels)) for labels, _ in own]
            values, errors = ([row[key] for _, row in own] for key in ("value", "mcse"))
            panels.append(data_plots.Lollipops(summary, names, values, errors))
    with drawing(path, remarks):
        data_plots.draw_summaries(path, panels, replicates.level)
