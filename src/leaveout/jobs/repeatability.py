"""The test of repeatability: one replicate gives the same results twice, and two replicates give two samples."""

from collections.abc import Sequence
from itertools import cycle

from leaveout.jobs.recompute import compute, difference, draw, of_samples
from leaveout.processes.cpu import Stopwatch
from leaveout.simulation.estimate import UserProcedure
from leaveout.simulation.finished import Finished
from leaveout.simulation.tasks import PROBE, MethodTask, Part
from leaveout.study.places import Place
from leaveout.study.plan import Plan
from leaveout.study.sharding import Work
from leaveout.study.study import LoadedStudy
from leaveout.usercode.modules import isolated
from leaveout.usercode.protocol import WarningCounts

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
