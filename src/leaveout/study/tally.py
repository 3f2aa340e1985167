"""The failures, warnings and costs of a study, counted as its replicates are collected."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from leaveout.errors import counted, listed
from leaveout.formula.arrays import Mask
from leaveout.reporting.stored import GENERATOR, Message
from leaveout.simulation.estimates import ByStatistic, lacks_value
from leaveout.simulation.finished import StoredRange

MOST_MESSAGES = 200
"""The most messages of one kind that are kept for a method. One that quotes a number may differ in every replicate."""

Labels = dict[str, str]


class Tally:
    """`who` is a method's name, or else stands for the generator, a setup or the truth. `labels` are a scenario's."""

    def __init__(self) -> None:
        self._counts: dict[tuple[str, str], Counter[str]] = defaultdict(Counter)
        """How often each message came, by its kind and by who gave it."""
        self._firsts: dict[tuple[str, str, str], tuple[Labels, int]] = {}
        """The scenario and the replicate in which each of those first came."""
        self._cpu_seconds: dict[str, float] = defaultdict(float)
        self._processors: set[str] = set()

    def _count(self, kind: str, who: str, message: str, count: int, labels: Labels, replicate: int) -> None:
        self._counts[kind, who][message] += count
        self._firsts.setdefault((kind, who, message), (labels, replicate))

    def add_results(self, who: str, labels: Labels, results: ByStatistic) -> None:
        """Count the failures, and the values that are not finite."""
        errors = {error for estimates in results.values() for error in estimates.errors.items()}
        for index, message in sorted(errors):
            self._count("failures", who, message, 1, labels, index + 1)
        for message, has_gap in _gaps(results).items():
            self._count("gaps", who, message, int(has_gap.sum()), labels, int(has_gap.argmax()) + 1)

    def add_warnings(self, who: str, labels: Labels, counts: Mapping[str, list[int]]) -> None:
        for message, (count, replicate) in counts.items():
            self._count("warnings", who, message, count, labels, replicate)

    def add_shards(self, who: str, labels: Labels, stored_ranges: Iterable[StoredRange]) -> None:
        """Count the costs and the warnings that some shards have noted. Those of a method note the generator's too."""
        for stored in stored_ranges:
            notes = stored.notes["generator"] if who == GENERATOR else stored.notes
            self._cpu_seconds[who] += notes["cpu"] * stored.share
            self._processors.update(notes["processors"])
            self.add_warnings(who, labels, notes["warnings"])

    def notes(self) -> dict[str, Any]:
        """Return the tally as the notes of replicates.parquet keep it."""
        notes: dict[str, Any] = {"failures": [], "gaps": [], "warnings": []}
        for (kind, who), counts in self._counts.items():
            commonest = dict(counts.most_common(MOST_MESSAGES))
            messages = [
                Message(who, text, count, *self._firsts[kind, who, text])
                for text, count in counts.items()
                if text in commonest
            ]
            rarer = [text for text in counts if text not in commonest]
            if rarer:
                count = sum(counts[text] for text in rarer)
                text = counted(len(rarer), "rarer message")
                messages.append(Message(who, text, count, *self._firsts[kind, who, rarer[0]]))
            notes[kind] += [message.note() for message in messages]
        seconds = {who: round(total, 3) for who, total in self._cpu_seconds.items()}
        notes["cpu_seconds"] = {"generate": seconds.pop(GENERATOR, 0.0), "methods": seconds}
        return notes | {"processors": sorted(self._processors)}


def _gaps(results: ByStatistic) -> dict[str, Mask]:
    """Return masks of the replicates that lack a value but raised no error, by a message that names the columns."""
    gaps: dict[str, Mask] = {}
    for estimates in results.values():
        for name, column in estimates.columns.items():
            has_gap = lacks_value(column)
            has_gap[list(estimates.errors)] = False
            if has_gap.any():
                gaps[name] = has_gap | gaps.get(name, False)
    together = defaultdict(list)
    for name, has_gap in gaps.items():
        together[has_gap.tobytes()].append(name)
    return {f"No finite value for {listed(names)}": gaps[names[0]] for names in together.values()}
