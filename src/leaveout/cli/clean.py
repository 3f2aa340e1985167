"""leaveout clean"""

from leaveout.cli.foreground import Replicates, StudyArgument
from leaveout.messages import counted


def clean(study: StudyArgument, replicates: Replicates = None) -> None:
    """Remove the shards that a study no longer uses. Its results stay, and nothing needs to run again."""
    from leaveout.jobs import locks
    from leaveout.jobs.failures import DAMAGED
    from leaveout.jobs.studies import find_plan

    plan = find_plan(study, replicates)
    layout, unused = plan.layout, []
    if layout.shards.is_dir():
        locks.claim(layout)
        used = {own.name for shard in plan.shards(plan.counts()) for own in (shard, shard.samples)}
        is_undecided = plan.target and not plan.counts_file.is_file()  # the pilot may yet ask for any range
        unused = [
            path
            for pattern in ("*/*.parquet", f"*/*{DAMAGED}")
            for path in layout.shards.glob(pattern)
            if path.name not in used and not (is_undecided and path.name.partition(".")[0] in plan.works)
        ]
    size = sum(path.stat().st_size for path in unused)
    for path in unused:
        path.unlink()
    print(f"Removed {counted(len(unused), 'shard')} ({size / 1e6:,.1f} MB) from {layout.shards}.")
