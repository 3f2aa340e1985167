"""leaveout run"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from leaveout.cli.foreground import Replicates, duration
from leaveout.messages import listed

_DRY_RUNS = {"-n", "--dry-run", "--dryrun", "--dag", "--rulegraph", "--filegraph", "--summary", "--lint"}


class RunCommand(TyperCommand):
    """Keeps what follows `--` apart from the studies, for Snakemake."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        ctx.meta["snakemake"] = args[end + 1 :]
        return super().parse_args(ctx, args[:end])


def run(
    context: typer.Context,
    studies: Annotated[
        list[str] | None,
        typer.Argument(metavar="[STUDY]...", help="Study files, or bundled studies' names. [default: the papers']"),
    ] = None,
    cores: Annotated[int | None, typer.Option(min=1, help="Jobs to run at once here. [default: all cores]")] = None,
    replicates: Replicates = None,
    profile: Annotated[str | None, typer.Option(help="A Snakemake profile: slurm, or a folder of your own.")] = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="Show Snakemake's log instead of the progress.")] = False,
) -> None:
    """Run studies, or what has changed in them, into results/. Flags after -- go to Snakemake."""
    from leaveout.jobs import launch
    from leaveout.jobs.bundle import ROOT, default_config
    from leaveout.jobs.closing import closing_lines, main_table
    from leaveout.jobs.studies import Studies
    from leaveout.render.report import write_index
    from leaveout.study.layout import RESULTS, Layout

    config = default_config() | {"replicates": replicates} | ({"studies": studies} if studies else {})
    chosen = Studies(config, ROOT)
    plans, layouts = chosen.plans(chosen.default), [Layout(RESULTS / name) for name in chosen.default]
    flags = ["--profile", launch.find_profile(profile)] if profile else []
    if cores or not profile:
        flags += ["--local-cores" if profile else "--cores", str(cores or _available_cores())]
    flags += context.meta["snakemake"]
    if _DRY_RUNS & set(flags):
        launch.launch(config, flags, [], lambda done, total: None, verbose=True)
        return
    chosen.claim(chosen.default)
    were_done = all(plan.is_done() for plan in plans)
    title = ", ".join(chosen.default) if len(layouts) < 3 else "studies"
    with _progress(title, shown=not verbose, were_done=were_done) as progress:
        try:
            launch.launch(config, flags, layouts, progress, verbose=verbose)
        except KeyboardInterrupt:
            print("Interrupted. The same command goes on from the finished shards.", file=sys.stderr)
            raise typer.Exit(130) from None
    if context.meta["snakemake"] and (unfinished := [plan.study.name for plan in plans if not plan.is_done()]):
        print(f"Not up to date: {listed(unfinished)}. Run again without the flags after --.", file=sys.stderr)
        return
    write_index(RESULTS)
    if len(layouts) == len(plans) == 1 and plans[0].layout.summary.is_file():
        print(main_table(plans[0]))
    print(*closing_lines(chosen, chosen.default), sep="\n")


def _available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _progress(title: str, *, shown: bool, were_done: bool) -> Iterator[Callable[[int, int], None]]:
    """One bar on a terminal; elsewhere a plain line now and then."""
    started: list[float] = []

    def status(done: int, total: int) -> str:
        started[:] = started or [time.monotonic()]
        left = (time.monotonic() - started[0]) * (total - done) / max(done, 1)
        return f"{done:,} of {total:,} jobs" + (f", about {duration(max(left, 1))} left" if 0 < done < total else "")

    if not shown:
        yield lambda done, total: None
    elif sys.stderr.isatty():
        with _bar(title, status) as update:
            yield update
    else:
        printed, stream = [float("-inf")], sys.stderr

        def line(done: int, total: int) -> None:
            text, now = status(done, total), time.monotonic()
            if done == total or now - printed[0] > max(5, (now - started[0]) / 10):
                printed[0] = now
                print(f"{title}: {text}", file=stream, flush=True)

        yield line
    if shown and were_done and not started:
        print("Nothing to do: the results are up to date.", file=sys.stderr)


@contextmanager
def _bar(title: str, status: Callable[[int, int], str]) -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    texts = [TextColumn(field, markup=False) for field in ("{task.description}", "{task.fields[status]}")]
    columns = [texts[0], BarColumn(), TimeElapsedColumn(), texts[1]]
    with Progress(
        *columns, console=Console(file=sys.stderr), transient=True, refresh_per_second=2, redirect_stdout=False
    ) as bar:
        task = bar.add_task(title, total=None, status="planning")
        yield lambda done, total: bar.update(task, completed=done, total=total, status=status(done, total))
