"""Keep Snakemake's scheduler cheap over thousands of jobs. No flag or profile can do either of these."""

from typing import Any

_DEFAULT_RATE = (100, 1)
"""Jobs, in so many seconds."""


def tune_scheduler(workflow: Any) -> None:
    """Call it while the jobs are planned: by then Snakemake has its settings, but no scheduler. A user's own stand."""
    if (settings := workflow.scheduling_settings) is None:
        return
    # Under any limit on the rate, each finished job leaves a thread that wakes the scheduler every second for good.
    if (rate := settings.max_jobs_per_timespan) and (rate.max_jobs, rate.timespan) == _DEFAULT_RATE:
        settings.max_jobs_per_timespan = None
    # Choosing from all the jobs that are ready would take time that grows as the square of their number.
    slots = workflow.resource_settings.nodes or workflow.resource_settings.cores or 1
    settings.subsample = settings.subsample or max(10, 2 * slots)
