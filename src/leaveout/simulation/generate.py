"""Make the samples of a scenario: from SciPy's distributions, or with a user's function."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from leaveout.errors import UserFunctionError
from leaveout.fingerprints import version
from leaveout.simulation.functions.protocol import Call, Caller, Failure, Request, WarningCounts
from leaveout.simulation.samples import SampleBuffer, Samples, Stack
from leaveout.simulation.seeds import Streams
from leaveout.simulation.tasks import PROBE, GenerateTask, Generator, require_working_setup

BLOCK = 100
"""The built-in generator draws this many replicates from one stream; fewer only where samples are huge."""

_MOST_NUMBERS = 2**22
"""The most numbers in a block, unless one replicate has more."""

# The size of a piece of samples.
BYTES_A_PIECE = 2**23
_MOST_REPLICATES = 10_000
_MOST_USERS_REPLICATES = 2_000
"""The most replicates in a piece from a user's generator.

A piece is read whole, even for a few of its replicates, so small ones waste less.
"""

# Importing scipy.stats takes longer than most jobs. These have its parameters, and give the same draws as it does.
DIRECT: dict[str, tuple[list[str], Callable[..., NDArray[Any]]]] = {
    "norm": (["loc", "scale"], lambda rng, size: rng.standard_normal(size)),
    "expon": (["loc", "scale"], lambda rng, size: rng.standard_exponential(size)),
    "uniform": (["loc", "scale"], lambda rng, size: rng.uniform(0, 1, size)),
    "gamma": (["a", "loc", "scale"], lambda rng, size, a: rng.standard_gamma(a, size)),
}


@dataclass(frozen=True)
class Population:
    """One of SciPy's distributions."""

    name: str
    shapes: tuple[float, ...]
    loc: float = 0
    scale: float | None = None

    @property
    def needs_scipy(self) -> bool:
        return self.name not in DIRECT

    def draw(self, rng: np.random.Generator, size: tuple[int, int]) -> NDArray[Any]:
        if self.needs_scipy:
            return np.asarray(frozen(self).rvs(size=size, random_state=rng))
        _, draw_standard = DIRECT[self.name]
        return np.asarray(draw_standard(rng, size, *self.shapes) * (self.scale or 1) + self.loc)


@cache
def frozen(population: Population) -> Any:
    import scipy.stats

    scale = {} if population.scale is None else {"scale": population.scale}
    return getattr(scipy.stats, population.name)(*population.shapes, loc=population.loc, **scale)


@dataclass(frozen=True)
class BuiltinGenerator(Generator):
    """Draws samples from SciPy's distributions, with a population and a size for each group."""

    populations: list[Population]
    sizes: list[int]
    is_tuple: bool
    scipy: str = field(init=False)
    """SciPy's version, if that draws any of the samples."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "scipy", version("scipy") if self.packages else "")

    @property
    def packages(self) -> set[str]:
        return {"scipy.stats" for population in self.populations if population.needs_scipy}

    @property
    def block(self) -> int:
        return max(1, min(BLOCK, _MOST_NUMBERS // sum(self.sizes)))

    def samples(self, replicates: range, streams: Streams, warning_counts: WarningCounts) -> Iterator[Samples]:
        """Yield the samples of the replicates.

        Blocks are drawn whole and then cut, because some distributions change their first draws with the size.
        """
        n = sum(self.sizes)
        block_size = self.block
        blocks = range((replicates[0] - 1) // block_size, (replicates[-1] - 1) // block_size + 1)
        blocks_a_piece = max(1, min(_MOST_REPLICATES, BYTES_A_PIECE // (8 * n)) // block_size)
        for start in range(0, len(blocks), blocks_a_piece):
            piece = blocks[start : start + blocks_a_piece]
            drawn = [self._draw_block(streams.rng(block), block_size) for block in piece]
            before = piece.start * block_size
            wanted = slice(max(0, replicates[0] - 1 - before), replicates[-1] - before)
            groups = [np.concatenate(group)[wanted] for group in zip(*drawn, strict=True)]
            yield Stack(before + wanted.start + 1, groups, self.is_tuple)

    def _draw_block(self, rng: np.random.Generator, count: int) -> list[NDArray[Any]]:
        return [population.draw(rng, (count, n)) for population, n in zip(self.populations, self.sizes, strict=True)]


_NO_SAMPLE = Failure("TypeError: the generator returned None. Return the data.")


@dataclass(frozen=True)
class UserGenerator(Generator):
    call: Call

    @property
    def calls(self) -> list[Call]:
        return [self.call]

    def _caller(self, streams: Streams, warning_counts: WarningCounts) -> Caller:
        caller = self.call.caller(streams, warning_counts)
        self.call.function.prepare_for_data()  # after its setups, which have prepared for theirs
        return caller

    def samples(self, replicates: range, streams: Streams, warning_counts: WarningCounts) -> Iterator[Samples]:
        buffer = SampleBuffer(replicates[0])
        samples = self._caller(streams, warning_counts).values(map(Request, replicates))
        for replicate, sample in zip(replicates, samples, strict=True):
            buffer.add(_NO_SAMPLE if sample is None else sample)
            is_full = len(buffer.copies) >= _MOST_USERS_REPLICATES or buffer.n_bytes >= BYTES_A_PIECE
            has_bug = replicate == PROBE and buffer.has_only_failures()  # then the job can stop at once
            if is_full or has_bug:
                yield buffer.samples()
                buffer = SampleBuffer(replicate + 1)
        if buffer.copies:
            yield buffer.samples()


def require_working_generator(task: GenerateTask, start: Samples) -> None:
    """Raise UserFunctionError if a setup fails, or a generator fails on all of the first `PROBE` replicates.

    `start` begins at replicate 1. A shard may be shorter than the probe, so the rest are tried here.
    """
    if task.setup:
        require_working_setup(task, start)
    has_success = any(position not in start.errors for position in range(min(start.count, PROBE)))
    if has_success or start.first_failure is None:
        return
    if any(len(rest.errors) < rest.count for rest in task.samples(start.count + 1, PROBE, WarningCounts())):
        return
    (call,) = task.generator.calls
    raise UserFunctionError(
        f"The generator {call.function} failed on all of the first {PROBE} replicates{task.of_scenario}.\n\n"
        f"{start.first_failure.details}\n\n{task.replay_advice()}"
    )
