"""The commands for simulation studies."""

from __future__ import annotations

import gc
import json
import math
import os
import shlex
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand

from leaveout.files.errors import InputError
from leaveout.messages import counted, listed

StudyArgument = Annotated[str, typer.Argument(help="A study file, or a bundled study's name.", show_default=False)]
Replicates = Annotated[
    str | None,
    typer.Option(metavar="N", help="Take this many replicates, whatever the study says.", show_default=False),
]


def restart_as_a_job() -> None:
    """Take on a job's environment, to get a job's bits. NumPy reads it only when it loads."""
    from leaveout.jobs.pool import ENVIRONMENT

    if not ENVIRONMENT.items() <= os.environ.items():
        os.execve(sys.executable, [sys.executable, "-P", "-m", "leaveout", *sys.argv[1:]], os.environ | ENVIRONMENT)
    gc.set_threshold(700)  # Python's own, since users' code may leave large cycles behind


def duration(seconds: float) -> str:
    """
    >>> [duration(s) for s in (0.00042, 7, 200, 9000, 400_000)]
    ['0.42 ms', '7 s', '3.3 min', '2.5 h', '4.6 days']
    """
    for limit, unit, size in ((1, "ms", 1e-3), (100, "s", 1), (6000, "min", 60), (172_800, "h", 3600)):
        if seconds < limit:
            return f"{float(f'{seconds / size:.2g}'):g} {unit}"
    return f"{float(f'{seconds / 86400:.2g}'):g} days"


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
    from leaveout.jobs.run_summary import closing_lines, main_table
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


def init(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.", show_default=False)]) -> None:
    """Write a small study of your own that runs as it is."""
    from leaveout.jobs.bundle import ROOT
    from leaveout.study.spec import StudyFile

    template = ROOT / "config" / "template"
    files = {folder / name: (template / name).read_text(encoding="utf-8") for name in ("study.yaml", "study.py")}
    files[folder / "study.schema.json"] = json.dumps(StudyFile.model_json_schema(), indent=2) + "\n"
    if existing := [path.name for path in files if path.exists() or path.is_symlink()]:
        raise InputError.at(
            folder, None, f"this already has {listed(existing)}, so nothing was written. Name a new folder."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
    except OSError as error:
        raise InputError.at(folder, None, f"cannot be written to: {error.strerror}. Name another folder.") from None
    print(f"Wrote {listed(path.name for path in files)} in {folder}. Next:\n")
    print(f"  cd {shlex.quote(str(folder))}\n  leaveout check study.yaml\n  leaveout run study.yaml")


if TYPE_CHECKING:
    from leaveout.jobs.check import Trial
    from leaveout.study.plan import Plan

_SECONDS_A_JOB, _SECONDS_A_RUN = 0.04, 5


def check(study: StudyArgument, replicates: Replicates = None) -> None:
    """Validate a study, try each method, and forecast the time and the MCSEs. It stores nothing."""
    restart_as_a_job()
    from leaveout.jobs.check import try_study
    from leaveout.jobs.run_summary import message_lines
    from leaveout.jobs.studies import find_plan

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


def replay(
    study: StudyArgument,
    where: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LABEL", help="A factor's level; repeat it for each factor.")
    ] = None,
    method: Annotated[str | None, typer.Option(help="[default: every method]")] = None,
    replicate: Annotated[int, typer.Option(min=1, help="Its number, from 1.")] = 1,
    pdb: Annotated[bool, typer.Option("--pdb", help="Open the debugger where a function raises.")] = False,
) -> None:
    """Compute one replicate in the foreground, with the same data and random numbers, and print its results."""
    restart_as_a_job()
    from leaveout.files.errors import InputError
    from leaveout.jobs.replay import choose, replayed_lines
    from leaveout.jobs.studies import find_plan
    from leaveout.simulation.calls import users_traceback

    plan = find_plan(study)
    scenario, methods = choose(plan.study, where or [], method)
    try:
        for line in replayed_lines(plan, scenario, methods, replicate):
            print(line, flush=True)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        print(users_traceback(error), file=sys.stderr)
        if pdb:
            from pdb import post_mortem

            post_mortem(error.__traceback__)
        raise typer.Exit(1) from None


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


def register(app: typer.Typer) -> None:
    app.command(cls=RunCommand)(run)
    for command in (init, check, replay, clean):
        app.command()(command)
