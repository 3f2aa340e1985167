"""Users' functions that handle many replicates at once, along the first axis of each array.

Each call covers one whole block of replicates, wherever a shard or the study ends. So neither changes a number.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from leaveout.errors import InputError
from leaveout.simulation.estimate import UserProcedure
from leaveout.simulation.estimates import ByStatistic, Estimates, Values, joined
from leaveout.simulation.functions.protocol import Caller, Failure, Request, WarningCounts, in_python
from leaveout.simulation.functions.returned import Columns, as_column, by_statistic
from leaveout.simulation.generate import BLOCK, BYTES_A_PIECE, UserGenerator
from leaveout.simulation.samples import SampleBuffer, Samples, Stack, fits_float64
from leaveout.simulation.seeds import Streams
from leaveout.simulation.tasks import Estimate, GenerateTask
from leaveout.simulation.truths import Oracle


class BadBatch(InputError):
    """A batch of the wrong form. That is a bug, and no failure of some replicates."""


def _blocks(replicates: range) -> Iterator[tuple[range, range]]:
    """Yield each block that holds some of the replicates, with their positions in it.

    >>> list(_blocks(range(91, 121)))
    [(range(1, 101), range(90, 100)), (range(101, 201), range(0, 20))]
    """
    for first in range((replicates.start - 1) // BLOCK * BLOCK + 1, replicates.stop, BLOCK):
        yield range(first, first + BLOCK), range(max(replicates.start - first, 0), min(replicates.stop - first, BLOCK))


# Generators


@dataclass(frozen=True)
class BatchGenerator(UserGenerator):
    """A user's generator that draws a block of replicates in each call. It takes the argument `size`."""

    @property
    def block(self) -> int:
        return BLOCK

    def samples(self, replicates: range, streams: Streams, warning_counts: WarningCounts) -> Iterator[Samples]:
        blocks = list(_blocks(replicates))
        batches = self._caller(streams, warning_counts).values(Request(block.start, batch=block) for block, _ in blocks)
        waiting: list[Stack] = []  # joined before they are stored, since each piece has a cost
        for (block, wanted), batch in zip(blocks, batches, strict=True):
            piece = self._piece(in_python(batch), block, wanted)
            is_alike = waiting and isinstance(piece, Stack) and piece.form == waiting[0].form
            if waiting and not (is_alike and len(waiting) * piece.n_bytes < BYTES_A_PIECE):
                yield _joined_stacks(waiting)
                waiting = []
            if isinstance(piece, Stack):
                waiting.append(piece)
            else:
                yield piece
        if waiting:
            yield _joined_stacks(waiting)

    def _piece(self, batch: Any, block: range, wanted: range) -> Samples:
        buffer = SampleBuffer(block[wanted.start])
        if isinstance(batch, Failure):
            for _ in wanted:
                buffer.add(batch)
            return buffer.samples()
        is_mapping = isinstance(batch, Mapping)
        is_tuple = isinstance(batch, tuple | list)
        parts = batch if is_tuple else [batch]
        if is_mapping:
            parts = batch.values()
        arrays = [self._checked(part)[wanted.start : wanted.stop].copy() for part in parts]
        if not is_mapping and arrays and all(map(fits_float64, arrays)):
            return Stack(block[wanted.start], arrays, is_tuple)
        for rows in zip(*arrays, strict=True):
            if is_mapping:
                buffer.add(dict(zip(batch, rows, strict=True)))
            else:
                buffer.add(rows if is_tuple else rows[0])
        return buffer.samples()

    def _checked(self, part: Any) -> Values:
        if type(part) is np.ndarray and part.shape[:1] == (BLOCK,):
            return part
        description = f"an array of shape {part.shape}" if type(part) is np.ndarray else f"a {type(part).__name__}"
        raise BadBatch(
            f"{self.call.function} returned {description} for size={BLOCK}. With `batch: true`, return an array, or a "
            "tuple or dict of arrays, with `size` replicates along the first axis of each."
        )


def _joined_stacks(stacks: list[Stack]) -> Stack:
    same_parts = zip(*(stack.stacked for stack in stacks), strict=True)
    stacked = [np.concatenate(arrays, dtype=arrays[0].dtype) for arrays in same_parts]
    return Stack(stacks[0].first, stacked, stacks[0].is_tuple)


# Methods


def _located(pieces: list[Samples], replicates: Sequence[int]) -> list[tuple[Samples, int]]:
    """Return the piece that has each replicate's sample, with the position in it."""
    places = [(piece, replicate - piece.first) for piece in pieces for replicate in replicates]
    return [(piece, position) for piece, position in places if 0 <= position < piece.count]


@dataclass(frozen=True, kw_only=True)
class BatchProcedure(UserProcedure):
    scenario: GenerateTask = field(compare=False)
    """The generator's task, which makes the samples of a block that lie outside the shard."""

    @property
    def block(self) -> int:
        return BLOCK

    def start(self, streams: Streams, warning_counts: WarningCounts) -> Estimate:
        caller = self.call.caller(streams, warning_counts)
        return partial(self._estimate_blocks, caller, Oracle(self.truth) if self.truth else None, {})

    def _estimate_blocks(
        self,
        caller: Caller,
        oracle: Oracle | None,
        last_block: dict[range, ByStatistic],
        samples: Samples,
        positions: range,
    ) -> ByStatistic:
        """Compute the whole blocks that cover some positions, and return the results at those positions.

        `last_block` caches the latest block, since the next replicates that are asked for may lie in it too.
        """
        runs = []
        for block, wanted in _blocks(range(samples.first + positions.start, samples.first + positions.stop)):
            if block not in last_block:
                last_block.clear()
                last_block[block] = self._estimate_block(caller, oracle, samples, block)
            runs.append({key: part.cut(wanted.start, wanted.stop) for key, part in last_block[block].items()})
        results = joined(runs)
        return {part: Estimates(len(positions)) for part in self.parts} | results

    def _estimate_block(self, caller: Caller, oracle: Oracle | None, samples: Samples, block: range) -> ByStatistic:
        pieces = [samples]
        if block.start < samples.first or block.stop > samples.first + samples.count:
            with WarningCounts().counting():  # the generator's own job has counted them
                pieces = list(self.scenario.samples(block.start, block.stop - 1, WarningCounts()))
        failed = {piece.first + position for piece in pieces for position in piece.errors}
        usable = [replicate for replicate in block if replicate not in failed] if failed else block
        results = {part: Estimates(BLOCK) for part in self.parts}
        if not usable:
            return results
        for statistic in self.statistics or [""]:
            outcome = self._call(caller, oracle, pieces, usable, statistic)
            calls: Iterable[tuple[Sequence[int], Any]] = [(usable, outcome)]
            if isinstance(outcome, Failure):  # only those that raise alone fail
                calls = (([one], self._call(caller, oracle, pieces, [one], statistic)) for one in usable)
            for replicates, outcome in calls:
                positions = np.fromiter(replicates, int) - block.start
                for entry in self.entries(results, positions, statistic, outcome):
                    self.store(results, positions, *entry, caller.seconds / len(positions))
        return results

    def _call(
        self, caller: Caller, oracle: Oracle | None, pieces: list[Samples], replicates: Sequence[int], statistic: str
    ) -> Any:
        truth = oracle and self._truths(oracle, pieces, replicates, statistic)
        request = Request(replicates[0], self._batch(pieces, replicates), statistic, truth, replicates)
        (outcome,) = caller.results([request], self.reader(partial(self._columns, len(replicates))))
        if isinstance(outcome, Failure) and isinstance(outcome.error, BadBatch):
            raise outcome.error
        return outcome

    def _batch(self, pieces: list[Samples], replicates: Sequence[int]) -> Any:
        if len(pieces) == 1 and isinstance(pieces[0], Stack):  # it has no failures, so the replicates are a run
            return pieces[0].sample(slice(replicates[0] - pieces[0].first, replicates[-1] + 1 - pieces[0].first))
        return self._stacked([in_python(piece.sample(position)) for piece, position in _located(pieces, replicates)])

    def _truths(
        self, oracle: Oracle, pieces: list[Samples], replicates: Sequence[int], statistic: str
    ) -> Any | Failure:
        """Return the truth of a batch. Where each replicate has its own, they are stacked as the samples are."""
        if not oracle.varies:
            return oracle.truth(pieces[0], 0, statistic)
        truths = [oracle.truth(piece, position, statistic) for piece, position in _located(pieces, replicates)]
        failure = next((truth for truth in truths if isinstance(truth, Failure)), None)
        return failure or self._stacked(truths)

    def _stacked(self, samples: list[Any]) -> Any:
        """Stack samples along a new first axis. Tables become a dict of stacked columns."""
        first = samples[0]
        try:
            if isinstance(first, Mapping) or hasattr(first, "columns"):
                return {name: np.stack([np.asarray(sample[name]) for sample in samples]) for name in first}
            if isinstance(first, tuple):
                return tuple(np.stack(same_part) for same_part in zip(*samples, strict=True))
            return np.stack(samples)
        except (KeyError, TypeError, ValueError):
            raise BadBatch(
                f"{self.call.function} has `batch: true`, so the samples of a scenario must be arrays of one shape, "
                "or tuples, dicts or tables of those. These differ. Take `batch` away."
            ) from None

    def _columns(self, size: int, value: Any) -> Columns:
        """Return a batch's columns by statistic, with a value for each replicate. A matrix gives statistics 1, 2, …."""
        nested: Columns = {
            statistic: {name: self._column(size, name, values) for name, values in columns.items()}
            for statistic, columns in by_statistic(value).items()
        }
        widths = {column.shape[1] for columns in nested.values() for column in columns.values() if column.ndim == 2}
        if not widths:
            return nested
        if list(nested) != [""] or len(widths) > 1:
            raise BadBatch(f"{self.call.function} returned matrices of several widths, or under statistics' names.")
        (width,) = widths  # a vector beside the matrices holds for all the statistics
        matrices = {name: np.broadcast_to(column.T, (width, size)).T for name, column in nested[""].items()}
        return {range(1, width + 1): matrices}

    def _column(self, size: int, name: str, values: Any) -> Values:
        column = as_column(name, values)
        # Any other single number is more likely a forgotten `axis`.
        if column.ndim == 0 and (size == 1 or name == "df"):
            return np.full(size, column)
        if column.ndim in (1, 2) and len(column) == size:
            return column
        description = "one value" if column.ndim == 0 else f"an array of shape {column.shape}"
        raise BadBatch(
            f"{self.call.function} returned {description} as {name!r}, for a batch of {size} replicates. "
            "With `batch: true`, return an array with a value for each replicate, as from data.mean(axis=1)."
        )
