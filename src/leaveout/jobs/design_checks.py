"""What may be a slip in a study, although it runs. Each function yields a paragraph for each doubt."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from leaveout.formula.arrays import Array
from leaveout.messages import listed
from leaveout.results.stored import Results
from leaveout.study.study import Study
from leaveout.summaries.column_checks import overlooked
from leaveout.usercode.python import Function

_MOST = 10
_RUN = 20


def doubts(study: Study, results: Results) -> list[str]:
    checks = [_unvarying, _repeating, _without_truth, _misnamed]
    found = [*_unused_factors(study), *(own for check in checks for own in check(study, results)), *_unplaced(results)]
    return [f"{doubt}\n" for doubt in dict.fromkeys(found)]


def _unused_factors(study: Study) -> Iterator[str]:
    """A level changes the random numbers, so such a factor seems to have an effect. In `cases`, it may be a label."""
    spec, parts = study.spec, [study.generator, *(own.use for own in study.methods), *study.truths.values()]
    functions = [part for part in parts if isinstance(part, Function)]
    if any(function.signature.takes_any for function in functions):
        return
    formulas = [spec.truth, study.statistics, spec.summaries, [method.options for method in study.methods]]
    if not study.generator:
        settings = [spec.constants, *spec.cases, spec.grid]
        size = "sizes" if any("sizes" in own for own in settings) else "n"
        formulas += [[name, own[name]] for own in settings for name in ("population", size) if name in own]
    asked = {
        own for function in functions for name in function.parameters for own in (name, name.removesuffix("_label"))
    }
    for name, levels in spec.grid.items():
        if len(levels) > 1 and name not in asked and not re.search(rf"(?<!\w){re.escape(name)}(?!\w)", str(formulas)):
            yield f"Nothing uses the factor {name!r}, so its levels differ only by chance. Check its spelling."


def _unvarying(study: Study, results: Results) -> Iterator[str]:
    """Judged on the first scenario. A column of 0s or of 1s may well be a rare event's."""
    blocks = [block for block in results.blocks if block.scenario == 0 and block.count > 2] if study.generator else []
    constants = set()
    for block in blocks:
        for name in [name for name in block.columns if name != "truth"]:
            column = results.read(block, [name])[name]
            if column.min() != column.max():  # as nearly always, so the rest is not read
                return
            constants.add(column[0])
    if constants - {0, 1}:
        yield f"Every replicate gave the same results. If {study.generator} sets a seed, draw from `rng` instead."


def _repeating(study: Study, results: Results) -> Iterator[str]:
    """Every job loads the file anew, so a generator made at its top starts again in every shard."""
    firsts = {block.method: block for block in reversed(results.blocks)} if study.generator else {}
    for block in firsts.values():
        start = replace(block, count=min(block.count, study.spec.shard.replicates + _RUN))
        if again := min(filter(None, map(_starts_again, results.read(start, block.columns).values())), default=0):
            yield (
                f"From replicate {again + 1:,} on, the first results come again, so the MCSEs are too small. "
                "Draw from the argument `rng`, not from a generator of your own."
            )
            return


def _starts_again(column: Array) -> int:
    """Where a run of its first values recurs, if they are too varied for that to be chance.

    >>> _starts_again(np.tile(np.arange(6.0), 2)), _starts_again(np.tile(np.arange(3.0), 4))
    (6, 0)
    """
    for position in np.flatnonzero(column == column[0])[1:100]:
        run = column[position : position + min(position, _RUN)]
        if len(set(run[np.isfinite(run)])) > max(4, len(run) / 2) and np.array_equal(run, column[: len(run)], True):
            return int(position)
    return 0


def _misnamed(study: Study, results: Results) -> Iterator[str]:
    for method, columns in dict.fromkeys((block.labels["method"], tuple(block.columns)) for block in results.blocks):
        read = {name for summary in study.summaries for name in summary.reads(columns)}
        for summary in [own for own in study.summaries if not own.lacks(columns)]:
            for name, role in overlooked(summary, columns, [own for own in columns if own not in read]):
                yield f"No summary reads the column {name!r} of {method}. If {summary.name} should, call it {role!r}."


def _without_truth(study: Study, results: Results) -> Iterator[str]:
    lacking = dict.fromkeys(block.labels.get("statistic") for block in results.blocks if "truth" not in block.columns)
    if isinstance(truth := study.truths.get(None), Function) and (names := [*filter(None, lacking)]):
        yield f"The truth {truth} gives no value for {listed(map(repr, names))}, so some summaries are left out."


def _unplaced(results: Results) -> Iterator[str]:
    """Results that lack the columns of every summary would otherwise vanish without a word."""
    shown = {(cell.labels["method"], cell.labels.get("statistic")) for cell in results.cells}
    blocks = {(block.labels["method"], block.labels.get("statistic")): block for block in results.blocks}
    for (method, statistic), block in [pair for pair in blocks.items() if pair[0] not in shown][:_MOST]:
        whose = f"{method}, {statistic}" if statistic else method
        yield f"No summary applies to {whose}, which has only {listed(block.columns)}."
    if loose := [method for method, statistic in blocks if statistic == ""]:
        yield (
            f"The results of {listed(loose)} belong to no statistic. "
            "If they should, ask for `statistic`, or give the method `statistics: [NAME]`."
        )
