"""leaveout check"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from leaveout.cli.foreground import Replicates, StudyArgument, duration, restart_as_a_job
from leaveout.messages import counted

if TYPE_CHECKING:
    from leaveout.jobs.trial import Trial
    from leaveout.study.plan import Plan

_SECONDS_A_JOB, _SECONDS_A_RUN = 0.04, 5


def check(study: StudyArgument, replicates: Replicates = None) -> None:
    """Validate a study, try each method, and forecast the time and the MCSEs. It stores nothing."""
    restart_as_a_job()
    from leaveout.jobs.closing import message_lines
    from leaveout.jobs.studies import find_plan
    from leaveout.jobs.trial import try_study

    plan = find_plan(study, replicates)
    counts = f"{plan.least:,} to {plan.most:,} replicates" if plan.target else counted(plan.most, "replicate")
    design = [counted(len(plan.study.scenarios), "scenario"), counted(len(plan.study.methods), "method"), counts]
    print(f"{plan.study.source.path} is valid: {', '.join(design)}.", flush=True)
    trial = try_study(plan.study)
    print(
        f"Tried {trial.replicates} replicates in {counted(trial.scenarios, 'scenario')}. The results are repeatable.\n"
    )
    messages = [*message_lines(plan, trial.failures, "failure"), *message_lines(plan, trial.warnings, "warning")]
    print(*messages, *trial.doubts, *_time(plan, trial), "", *_precision(plan, trial), sep="\n")


def _time(plan: Plan, trial: Trial) -> Iterator[str]:
    width = max(map(len, trial.seconds))
    yield "CPU time for one replicate:"
    yield from (f"  {name:<{width}}  {duration(seconds)}" for name, seconds in trial.seconds.items())

    def total(count: int) -> str:
        jobs = len(plan.packs) * (len(plan.study.methods) + 1) * math.ceil(count / plan.study.spec.shard.replicates)
        return duration(
            sum(trial.seconds.values()) * count * len(plan.study.scenarios) + jobs * _SECONDS_A_JOB + _SECONDS_A_RUN
        )

    span = f"{total(plan.least)} to {total(plan.most)}" if plan.target else total(plan.most)
    yield f"Forecast: about {span} of CPU time, shared between the cores."


def _precision(plan: Plan, trial: Trial) -> Iterator[str]:
    yield f"Forecast of the largest MCSE with {counted(plan.least, 'replicate')}:"
    width = max(len(cell.labels["summary"]) for cell in trial.cells)
    for name in dict.fromkeys(cell.labels["summary"] for cell in trial.cells):
        known = [cell.mcse for cell in trial.cells if cell.labels["summary"] == name and cell.mcse > 0]
        mcse = max(known, default=0) * math.sqrt(trial.replicates / plan.least)
        text = f"{mcse:.2g}" if mcse else "the trial cannot tell"
        if mcse and plan.target and name in plan.target.mcse:
            needed = float(f"{plan.least * (mcse / plan.target.mcse[name]) ** 2:.2g}")
            text += f"; {plan.target.mcse[name]:g} takes about {needed:,.0f} replicates"
        yield f"  {name:<{width}}  {text}"
