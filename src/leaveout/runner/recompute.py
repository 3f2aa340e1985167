"""Compute a few replicates outside any shard, and compare two computations of them.

`check`, `verify`, `replay`, the test of repeatability and the proof all do so here. Nothing is stored or recorded.
"""

import pickle
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from leaveout.processes.timing import Stopwatch
from leaveout.simulation.estimate import SECONDS, Estimator, UserProcedure
from leaveout.simulation.estimates import ByStatistic, Estimates, Values, is_text, joined
from leaveout.simulation.finished import Finished
from leaveout.simulation.functions.modules import isolated
from leaveout.simulation.functions.protocol import WarningCounts, in_python, one_line
from leaveout.simulation.samples import Samples
from leaveout.simulation.shards import attach_setups, read_samples
from leaveout.simulation.tasks import PROBE, MethodTask, Part
from leaveout.study.places import Place
from leaveout.study.plan import Plan
from leaveout.study.sharding import Work
from leaveout.study.study import LoadedStudy

ROUNDING = 1e-9
"""The tolerance, relative to a value and to its column's median size. Another processor may change the last digits."""
_MOST_BYTES = 2**25
"""About the most bytes of samples to hold at once."""

Computed = Any
"""What a part gives: a method's `ByStatistic`, or the pieces of a generator's `Samples`."""


def compute(parts: Sequence[Part], finished: Finished | None = None) -> list[Computed]:
    """Return what each part gives. As in jobs, each function runs with the users' files loaded anew.

    Methods share their samples, and take those that are `finished`. A generator's own part is always drawn.
    """
    pieces: list[list[Any]] = [[] for _ in parts]
    readers = defaultdict(list)
    for index, part in enumerate(parts):
        readers[part.scenario.key, part.first, part.last, bool(part.method)].append(index)
        if finished:
            attach_setups([*part.code.setups.values(), *part.scenario.generator.setups.values()], finished)
    waiting = deque((parts[indices[0]], indices) for indices in readers.values())
    while waiting:
        by_function = defaultdict(list)
        with isolated(), WarningCounts().counting():
            for samples, indices in _next_samples(waiting, finished):
                for index in indices:
                    by_function[_function_of(parts[index])].append((index, samples))
        for index, samples in by_function.pop(None, []):
            pieces[index].append(samples)
        for calls in by_function.values():
            with isolated(), WarningCounts().counting():
                for index, samples in calls:
                    pieces[index].append(estimate(parts[index], samples))
    return [joined(own) if part.method else own for part, own in zip(parts, pieces, strict=True)]


def _function_of(part: Part) -> tuple[str, ...] | None:
    method = part.method
    return (method.name, *method.labels.values(), *(call.function.code for call in part.code.calls)) if method else None


def _next_samples(
    waiting: deque[tuple[Part, list[int]]], finished: Finished | None
) -> Iterator[tuple[Samples, list[int]]]:
    """Yield samples with the indices of the parts that read them, up to `_MOST_BYTES`. The rest stay in `waiting`."""
    n_bytes = 0
    while waiting:
        part, readers = waiting.popleft()
        for samples in draw(part, finished if part.method else None):
            yield samples, readers
            n_bytes += samples.n_bytes
            if n_bytes > _MOST_BYTES:
                following = samples.first + samples.count
                if following <= part.last:
                    waiting.appendleft((Part(part.task, following, part.last), readers))
                return


def draw(part: Part, finished: Finished | None = None) -> Iterator[Samples]:
    """Return a part's samples: as stored if they are all `finished`, and otherwise from the generator."""
    if finished and not finished.gaps([part.samples]):
        return read_samples(finished, part.samples)
    return part.scenario.samples(part.first, part.last, WarningCounts())


def estimate(part: Part, samples: Samples) -> ByStatistic:
    """Return a method's results on some samples, within its time limit, however many of them fail."""
    assert part.method
    return Estimator(part.method, WarningCounts()).within_time(samples, range(samples.count))


# The comparison


class Difference(NamedTuple):
    """The first value on which two computations disagree."""

    what: str
    """The value's name, such as "se of replicate 3"."""
    then: str
    now: str

    def __str__(self) -> str:
        return f"{self.what} is stored as {self.then}, and is {self.now}"


def difference(part: Part, then: Computed, now: Computed) -> Difference | None:
    """Return where two computations of a part differ, if they do. Times are passed over, and so are timeouts."""
    if part.method:
        return _of_estimates(part.method, part.first, then, now)
    with isolated():  # so that both are of the same classes
        for call in part.code.calls:
            call.function.prepare_for_data()
        return of_samples(then, now)


def _of_estimates(task: MethodTask, first: int, then: ByStatistic, now: ByStatistic) -> Difference | None:
    for key, both in joined([then, now]).items():  # end to end, the two have the same statistics and columns
        count = both.count // 2
        old = both.cut(0, count)
        new = both.cut(count, both.count)
        late = [at % count for at, error in both.errors.items() if task.timeout and error == task.timeout_message]
        for name in both.columns:
            if name == SECONDS and task.is_timed:
                continue
            agrees = agree(old.columns[name], new.columns[name])
            agrees[late] = True
            if agrees.all():
                continue
            position = int(agrees.argmin())
            replicate = f"replicate {first + position}"
            if (position in old.errors) != (position in new.errors):
                return Difference(replicate, _outcome(old, position), _outcome(new, position))
            column = f"{name} ({one_line(key)})" if key else name
            values = [str(side.columns[name].item(position)) for side in (old, new)]
            return Difference(f"{column} of {replicate}", *values)
    return None


def _outcome(estimates: Estimates, position: int) -> str:
    return f"the failure {estimates.errors[position]!r}" if position in estimates.errors else "a result"


def agree(then: Values, now: Values) -> Values:
    """Return which values are the same but for rounding, or are both missing.

    >>> agree(np.array([1, 1, 1e-17, np.nan]), np.array([1 + 1e-12, 1.001, 0, np.nan])).tolist()
    [True, False, True, True]
    """
    are_equal = np.asarray(then == now)
    if is_text(then) or are_equal.all():
        return are_equal
    sizes = np.abs(then[np.isfinite(then)])
    typical = np.median(sizes) if sizes.size else 0
    return np.isclose(now, then, rtol=ROUNDING, atol=ROUNDING * typical, equal_nan=True)


def of_samples(then: Iterable[Samples], now: Iterable[Samples]) -> Difference | None:
    """Return where two runs of samples differ, if they do. The generator's file must be loaded."""
    for (replicate, old), (_, new) in zip(_each_sample(then), _each_sample(now), strict=True):
        if not _same(old, new):
            return Difference(f"the sample of replicate {replicate}", _shown(old), _shown(new))
    return None


def _each_sample(pieces: Iterable[Samples]) -> Iterator[tuple[int, Any]]:
    for samples in pieces:
        for position in range(samples.count):
            yield samples.first + position, "a failure" if position in samples.errors else samples.sample(position)


def _shown(sample: Any) -> str:
    with np.printoptions(threshold=6):
        text = one_line(in_python(sample))
    return text if len(text) <= 200 else f"{text[:200]}…"


def _same(first: Any, second: Any) -> bool:
    if first is second or type(first) is not type(second):
        return first is second
    if isinstance(first, dict):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, np.ndarray) and first.dtype.kind == "O":
        return _same(first.tolist(), second.tolist())
    if isinstance(first, np.ndarray):
        return bool(first.shape == second.shape and first.tobytes() == second.tobytes())
    if callable(getattr(first, "equals", None)):
        return bool(first.equals(second))
    if pickle.dumps(first) == pickle.dumps(second):
        return True
    return hasattr(first, "__dict__") and _same(vars(first), vars(second))


# Repeatability: one replicate gives the same results twice, and two replicates give two samples.

_SAME_SAMPLES = 1000
"""The number of equal samples in a row at which a generator is refused. Chance does not explain so many."""
_SECONDS_TO_VARY = 2
"""The time after which `PROBE` equal samples in a row are enough to refuse a generator."""


def functions_of(plan: Plan) -> Work:
    """Return the replicates that each function is to give. A function comes after those whose values it gets."""
    estimates = plan.estimate_work(plan.counts())
    needed = sorted((part.samples for parts in estimates.values() for part in parts), key=lambda part: part.last)
    samples = {part.task.key: part for part in needed}
    return plan.setup_work() | {"generator": list(samples.values())} | estimates


def constant_truths(plan: Plan) -> Work:
    """Return the truths that are called once in a scenario, as tasks that pass over their sample."""
    work: Work = {}
    for tasks in plan.tasks:
        for key, call in tasks.true_calls.items():
            statistics = [key] if key else list(plan.study.statistics)
            procedure = UserProcedure(call, statistics if "statistic" in call.function.parameters else [])
            task = MethodTask("truth", procedure, tasks.samples, is_truth=True)
            work.setdefault(f"constant truth {key}", []).append(Part(task, 1, 1))
    return work


def place_of(part: Part) -> Place:
    """Return where a part's function stands in the study. The last item is its name for `--again`."""
    if part.method:
        return ("truth",) if part.method.is_truth else ("methods", part.method.name)
    return ("setup", part.scenario.setup) if part.scenario.setup else ("generate",)


def is_repeatable(study: LoadedStudy, part: Part, *, has_samples: bool = False) -> bool:
    """Return whether the study says that a part's function repeats itself; and the generator, unless `has_samples`."""
    spec = study.spec
    if not spec.repeatable or part.scenario.setup:
        return spec.repeatable
    if part.method and not part.method.is_truth and not spec.methods[part.method.name].repeatable:
        return False
    # A batch method draws the rest of its block for itself.
    if part.method and has_samples and part.code.block == 1:
        return True
    return spec.generate is None or spec.generate.repeatable


def require_repeatable(study: LoadedStudy, parts: Sequence[Part], finished: Finished | None = None) -> None:
    """Refuse a function whose second call differs from the same call made first. `parts` are its scenarios."""
    if not (parts and parts[0].code.calls and is_repeatable(study, parts[0])):
        return
    place = place_of(parts[0])
    second = 1 if parts[0].scenario.setup else 1 + parts[0].code.block
    firsts = [Part(part.task, 1, 1) for part in parts if second > 1]
    seconds = [Part(part.task, second, second) for part in parts]
    after_others = compute([*firsts, *seconds], finished)[len(firsts) :]
    for part, then, now in zip(seconds, after_others, compute(seconds, finished), strict=True):
        found = difference(part, then, now)
        if found:
            function = part.code.calls[0].function
            owner = "it" if place[0] in ("generate", "methods") else "the study"
            raise study.places.error(
                place,
                f"{function} gave different results when one replicate was run twice, so its randomness is not seeded, "
                f"or it keeps something between calls: {found.what} was {found.then}, and then {found.now}. "
                f"{function.seeding_advice} If it cannot be repeated, give {owner} `repeatable: false`.",
            )


def require_varied_samples(study: LoadedStudy, parts: Sequence[Part]) -> None:
    """Refuse a generator whose every call gives the same sample as the one before. `parts` are its scenarios."""
    if not (study.generator and study.spec.generate) or study.spec.generate.fixed:
        return
    stopwatch = Stopwatch()
    with isolated(), WarningCounts().counting():
        for replicate, part in zip(range(1, _SAME_SAMPLES), cycle(parts)):
            of_next_call = replicate + part.code.block
            one, other = (list(draw(Part(part.task, number, number))) for number in (replicate, of_next_call))
            if one[0].errors or of_samples(one, other):
                return
            if replicate >= max(PROBE, len(parts)) and stopwatch.seconds() > _SECONDS_TO_VARY:
                break
    raise study.places.error(
        ("generate",),
        f"{study.generator} gives the same samples again and again, so the MCSEs would be too small. It must set no "
        f"seed of its own. {study.generator.seeding_advice} For a study of one data set, give it `fixed: true`.",
    )
