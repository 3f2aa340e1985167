"""Make the samples of a scenario."""

from collections.abc import Iterator

import numpy as np

from leaveout.files.errors import UserFunctionError
from leaveout.messages import described
from leaveout.simulation.calls import PROBE, Caller, WarningCounts, failure, users_traceback
from leaveout.simulation.samples import SampleBuffer, Samples, Stack
from leaveout.simulation.seeds import Streams
from leaveout.study.tasks import Call, GenerateTask, Groups, replay_advice

BLOCK = 100
"""The built-in generator draws this many replicates from one stream; fewer only where samples are huge."""

_MOST_NUMBERS = 2**22
_MOST_REPLICATES = 10_000


def generate(draw: GenerateTask, first: int, last: int, tally: WarningCounts) -> Iterator[Samples]:
    """Replicates `first` to `last`, in pieces of bounded size."""
    if first > last:
        return iter(())
    if isinstance(draw.generator, Groups):
        return _from_populations(draw.generator, Streams(draw, "generator"), first, last)
    return _from_function(draw.generator, Streams(draw, "generator"), first, last, tally)


def _from_populations(groups: Groups, streams: Streams, first: int, last: int) -> Iterator[Samples]:
    """Blocks are drawn whole and then cut, because some distributions change their first draws with the size."""
    size = max(1, min(BLOCK, _MOST_NUMBERS // sum(groups.sizes)))
    blocks = range((first - 1) // size, (last - 1) // size + 1)
    step = max(1, min(_MOST_REPLICATES, _MOST_NUMBERS // 4 // sum(groups.sizes)) // size)
    for some in (blocks[start : start + step] for start in range(0, len(blocks), step)):
        drawn = [
            [population.draw(rng, (size, n)) for population, n in zip(groups.populations, groups.sizes, strict=True)]
            for rng in map(streams.rng, some)
        ]
        before = some.start * size
        wanted = slice(max(0, first - 1 - before), last - before)
        arrays = [np.concatenate(group)[wanted] for group in zip(*drawn, strict=True)]
        yield Stack.of(before + wanted.start + 1, arrays, is_tuple=groups.is_tuple)


def _from_function(call: Call, streams: Streams, first: int, last: int, tally: WarningCounts) -> Iterator[Samples]:
    caller, gatherer = Caller(call, streams), SampleBuffer(first)
    for replicate in range(first, last + 1):
        tally.replicate = replicate
        try:
            gatherer.add(_checked(caller(replicate)))
        except (Exception, SystemExit) as error:
            gatherer.fail(failure(error))
        # A piece ends after the probe, so that a bug stops the job at once.
        is_probed = replicate == PROBE and gatherer.has_only_failures()
        if replicate == last or is_probed or len(gatherer) >= _MOST_REPLICATES or gatherer.size >= 8 * _MOST_NUMBERS:
            yield gatherer.samples()
            gatherer = SampleBuffer(replicate + 1)


def _checked(sample: object) -> object:
    if sample is None:
        raise TypeError("the generator returned None. Return the data.")
    return sample


def one_sample(draw: GenerateTask, call: Call, replicate: int) -> Samples:
    """Unlike `generate`, this lets the function's error through."""
    gatherer = SampleBuffer(replicate)
    gatherer.add(_checked(Caller(call, Streams(draw, "generator"))(replicate)))
    return gatherer.samples()


def require_working_generator(draw: GenerateTask, start: Samples) -> None:
    """`start` begins at replicate 1. A shard may be shorter than the probe, so the rest is tried here."""
    if not isinstance(draw.generator, Call) or any(i not in start.errors for i in range(min(start.count, PROBE))):
        return
    if any(len(own.errors) < own.count for own in generate(draw, start.count + 1, PROBE, WarningCounts())):
        return
    try:
        one_sample(draw, draw.generator, 1)
        shown = start.errors[0]
    except (Exception, SystemExit) as error:
        shown = users_traceback(error)
    raise UserFunctionError(
        f"The generator {draw.generator.function} failed on all of the first {PROBE} replicates"
        f"{f' of {described(draw.labels)}' * bool(draw.labels)}.\n\n{shown}\n\n"
        f"{replay_advice(draw)}"
    )
