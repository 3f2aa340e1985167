"""The jobs that write and read shards."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from leaveout.files import parquet
from leaveout.files.errors import InputError
from leaveout.files.safe_csv import write_csv
from leaveout.jobs.failures import DAMAGED
from leaveout.messages import counted, listed
from leaveout.results.collect import collect as write_replicates
from leaveout.results.stored import Results
from leaveout.results.summary import counts_for_target, write_audit, write_summary
from leaveout.simulation import shards
from leaveout.study.layout import Layout
from leaveout.study.plan import Plan
from leaveout.study.work import Shard


@contextmanager
def _setting_aside_damage() -> Iterator[None]:
    """A damaged file is renamed, so that the next run makes it again."""
    try:
        yield
    except* parquet.DamagedFile as group:
        paths = [error.path for error in group.exceptions if isinstance(error, parquet.DamagedFile)]
    else:
        return
    for path in paths:
        path.replace(path.with_suffix(DAMAGED))
    raise InputError(
        f"{counted(len(paths), 'file')} cut short, changed or from elsewhere: {listed(paths, most=5)}. "
        f"Such a file now ends in {DAMAGED}. Run the same command to make it again."
    )


@_setting_aside_damage()
def simulate(shard: Shard, folder: Path) -> None:
    shard.work.require_unchanged()
    (shards.write_estimates if shard.work.applications else shards.write_samples)(shard, folder)


@_setting_aside_damage()
def pilot(plan: Plan) -> None:
    layout = Layout(plan.layout.state / "pilot")
    write_replicates(plan, plan.first_counts(), layout.replicates)
    write_csv(plan.counts_file, counts_for_target(plan, Results(layout.folder)).tolist())
    layout.replicates.unlink()


@_setting_aside_damage()
def collect(plan: Plan) -> None:
    write_replicates(plan, counts := plan.counts(), plan.layout.replicates)
    plan.cuts.record(int(counts.max()))


@_setting_aside_damage()
def summarise(plan: Plan) -> None:
    write_summary(plan.study, Results(plan.layout.folder))


def audit(plan: Plan) -> None:
    assert plan.published
    write_audit(plan.study, plan.published, Results(plan.layout.folder))


def in_this_process(plan: Plan) -> None:
    """Every stage up to the summaries, one job after another and without Snakemake."""

    def simulate_all() -> None:
        for estimates in plan.shards(plan.counts()):
            for shard in (estimates.samples, estimates):
                if not shard.path(plan.layout.shards).exists():
                    simulate(shard, plan.layout.shards)

    plan.packing.record()
    simulate_all()
    if plan.target:
        pilot(plan)
        simulate_all()
    collect(plan)
    summarise(plan)
