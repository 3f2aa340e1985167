"""Whether each fallback can stand in for its method, and how often it did."""

from collections import Counter

from leaveout.messages import listed
from leaveout.results.stored import Results
from leaveout.results.summariser import StudySummariser
from leaveout.study.pairing import fallback_lacks
from leaveout.study.study import LoadedStudy
from leaveout.summaries.comparisons import lacks_value


def require_whole_fallbacks(study: LoadedStudy, summariser: StudySummariser) -> None:
    """Refuse a fallback that lacks a statistic or a column of its method."""
    results = summariser.results
    for block in results.blocks:
        if summariser.analysis.fallbacks[block.method] is None:
            continue
        fallback = summariser.fallback(block)
        if fallback is None:
            statistic = block.labels.get("statistic")
            what = f"the statistic {statistic!r}" if statistic else "results that belong to no statistic"
            raise fallback_lacks(study, block.method, what)
        absent = [name for name in block.columns if name != "truth" and name not in fallback.columns]
        # A method that never succeeded is stored with every column, so only columns with a value count.
        lacking = [name for name, column in results.read(block, absent).items() if not lacks_value(column).all()]
        if lacking:
            raise fallback_lacks(study, block.method, listed(map(repr, lacking)))


def fallback_counts(study: LoadedStudy, results: Results) -> list[str]:
    """Return a sentence for each method with a fallback, on how often it fell back.

    A replicate counts once, however many statistics fell back.
    """
    if not any(method.fallback for method in study.methods):
        return []
    summariser = StudySummariser.of(study, results)
    counts: Counter[int] = Counter()
    totals: Counter[int] = Counter()
    for blocks in summariser.blocks_by_method():
        if summariser.fallback(blocks[0]):
            counts[blocks[0].method] += int(summariser.failed_for_any(blocks).sum())
            totals[blocks[0].method] += blocks[0].count
    sentences = []
    for position, total in totals.items():
        method = study.methods[position]
        sentences.append(f"{method} fell back on {method.fallback} in {counts[position]:,} of {total:,} replicates.")
    return sentences
