"""Checks for likely mistakes in a study that runs. Each check yields a paragraph for each mistake."""

from collections.abc import Iterator

from leaveout.messages import listed
from leaveout.results.stored import Block, Results
from leaveout.results.summariser import StudySummariser
from leaveout.study.study import LoadedStudy
from leaveout.study.validation import mentions
from leaveout.summaries.catalogue import end_and_level
from leaveout.usercode.protocol import UserFunction

_MOST_PARAGRAPHS = 10


def likely_slips(study: LoadedStudy, results: Results) -> list[str]:
    slips = list(unused_factors(study))
    for check in (_unvarying, _without_truth, _own_ends, _unsummarised):
        slips += check(study, results)
    return [f"{slip}\n" for slip in dict.fromkeys(slips)]


def unused_factors(study: LoadedStudy) -> Iterator[str]:
    """Warn of each grid factor that no function or formula uses.

    Each level has its own random numbers, so even an unused factor seems to have an effect.

    A column of `cases` is passed over, since it may only label the row.
    """
    if any(function.signature.takes_any for function in study.functions):
        return
    spec = study.spec
    formulas = [
        spec.truth,
        spec.null_value,
        study.statistics,
        spec.summaries,
        [method.options for method in study.methods],
    ]
    if not study.generator:
        tables = [spec.constants, *spec.cases, spec.grid]
        size = "sizes" if any("sizes" in table for table in tables) else "n"
        formulas += [[name, table[name]] for table in tables for name in ("population", size) if name in table]
    parameters = {name for function in study.functions for name in function.parameters}
    for name, levels in spec.grid.items():
        is_used = name in parameters or f"{name}_label" in parameters or mentions(str(formulas), name)
        if len(levels) > 1 and not is_used:
            yield f"Nothing uses the factor {name!r}, so its levels differ only by chance. Check its spelling."


def _numeric_columns(study: LoadedStudy, results: Results, block: Block) -> list[str]:
    return [
        name
        for name in block.columns
        if name not in results.text_columns and not (name == "seconds" and study.spec.timing)
    ]


def _unvarying(study: LoadedStudy, results: Results) -> Iterator[str]:
    """Warn if every replicate of the first scenario gave the same results.

    Results that are all 0 or 1 are passed over, since they may well be a rare event's.
    """
    if not study.spec.generate or study.spec.generate.fixed:
        return
    constants = set()
    blocks = [block for block in results.blocks if block.scenario == 0 and block.count > 2]
    for block in blocks:
        names = [name for name in _numeric_columns(study, results, block) if name != "truth"]
        for name in names:
            column = results.read(block, [name])[name]
            if column.min() != column.max():  # as nearly always, so the rest is not read
                return
            constants.add(column[0])
    if constants - {0, 1}:
        yield f"Every replicate gave the same results. If {study.generator} sets a seed, draw from `rng` instead."


def _own_ends(study: LoadedStudy, results: Results) -> Iterator[str]:
    at_other_levels = [summary for summary in study.summaries if any(end_and_level(name)[1] for name in summary.names)]
    if not at_other_levels:
        return
    summariser = StudySummariser.of(study, results)
    for summary in at_other_levels:
        blocks = [block for block in results.blocks if summary.needs_own_ends(summariser.available(block, summary))]
        methods = dict.fromkeys(block.labels["method"] for block in blocks)
        if methods:
            yield (
                f"Note: {summary.name} has no row for {listed(methods)}. It would need a method's own `low` and `high` "
                f"at another level than {results.level:g}."
            )


def _without_truth(study: LoadedStudy, results: Results) -> Iterator[str]:
    truth = study.truths.get(None)
    lacking = [block.labels.get("statistic") for block in results.blocks if "truth" not in block.columns]
    names = [repr(name) for name in dict.fromkeys(lacking) if name]
    if names and isinstance(truth, UserFunction):
        yield f"The truth {truth} gives no value for {listed(names)}, so some summaries are left out."


def _unsummarised(study: LoadedStudy, results: Results) -> Iterator[str]:
    """Warn of results that lack the columns of every summary, which would otherwise vanish without a word."""
    shown_keys = {(cell.labels["method"], cell.labels.get("statistic")) for cell in results.cells}
    blocks = {(block.labels["method"], block.labels.get("statistic")): block for block in results.blocks}
    hidden_keys = [key for key in blocks if key not in shown_keys]
    for method, statistic in hidden_keys[:_MOST_PARAGRAPHS]:
        subject = f"{method}, {statistic}" if statistic else method
        yield f"No summary applies to {subject}, which has only {listed(blocks[method, statistic].columns)}."
    methods = [method for method, statistic in blocks if statistic == ""]
    if methods:
        yield (
            f"The results of {listed(methods)} belong to no statistic. "
            "If they should, ask for `statistic`, or give the method `statistics: [NAME]`."
        )
