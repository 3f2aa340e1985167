"""The commands for simulation studies. Each imports what it needs when it runs."""

import contextlib
import json
import shlex
import sys
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from leaveout.bundle import ROOT
from leaveout.errors import InputError, UserFunctionError, counted, listed

_A_STUDY = "A study file, a folder with a study.yaml, or a bundled study's name"
StudyArgument = Annotated[str, typer.Argument(metavar="STUDY", help=f"{_A_STUDY}.", show_default=False)]
ReplicatesOption = Annotated[
    str | None,
    typer.Option(metavar="N", help="Take this many replicates, whatever the study says.", show_default=False),
]


class Language(StrEnum):
    PYTHON = "python"
    R = "r"


def register(app: typer.Typer) -> None:
    app.command(cls=RunCommand)(run)
    for command in (init, check, replay, clean, render, verify, archive):
        app.command()(command)


class RunCommand(TyperCommand):
    """The class of the `run` command. It keeps the arguments after `--` apart from the studies, for Snakemake."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        ctx.meta["snakemake"] = args[end + 1 :]
        return super().parse_args(ctx, args[:end])


def run(
    context: typer.Context,
    studies: Annotated[
        list[str] | None,
        typer.Argument(metavar="STUDY", help=f"{_A_STUDY}. Without any, the reproduction of the jackknife papers."),
    ] = None,
    cores: Annotated[int | None, typer.Option(min=1, help="Jobs to run at once here. [default: all cores]")] = None,
    replicates: ReplicatesOption = None,
    profile: Annotated[str | None, typer.Option(help="A Snakemake profile: slurm, or a folder of your own.")] = None,
    verbose: Annotated[bool, typer.Option("--verbose", help="Show Snakemake's log instead of the progress.")] = False,
    again: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Simulate a method, a setup, generate or truth afresh. May be repeated."),
    ] = None,
    verify: Annotated[
        bool, typer.Option(help="Compute a few stored replicates again, and stop if they differ.")
    ] = True,
) -> None:
    """Run studies, or what has changed in them, into results/. Flags after -- go to Snakemake."""
    from leaveout.reporting.layout import RESULTS
    from leaveout.runner.run_summary import closing_lines, main_table
    from leaveout.runner.snakemake_runner import RunSettings, run_studies
    from leaveout.terminal import Progress

    studies = studies or []
    settings = RunSettings(cores, replicates, profile, context.meta["snakemake"], verbose, again or (), verify)
    progress = Progress(", ".join(Path(study).stem for study in studies) if 0 < len(studies) < 3 else "studies")
    if not (verbose or settings.only_looks):
        settings = replace(settings, count_jobs=progress.count_jobs, show_progress=progress.shown)
    finished, stale = run_studies(studies, RESULTS, settings)
    if stale:
        print(f"Not up to date: {listed(stale)}. Run again without the flags after --.", file=sys.stderr)
    if stale or settings.only_looks:
        return
    if not (verbose or progress.has_begun):
        print("Nothing to do: the results are up to date.", file=sys.stderr)
    names = finished.studies.default
    if len(names) == 1:
        for plan in finished.plans(names):
            print(main_table(plan))
    print(*closing_lines(finished, names), sep="\n")


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.", show_default=False)],
    language: Annotated[
        Language, typer.Option(case_sensitive=False, help="The language of the study's functions.")
    ] = Language.PYTHON,
) -> None:
    """Write a small study of your own that runs as it is."""
    from leaveout.study.keys import StudyKeys

    template = ROOT / "config" / "template"
    code = "study.R" if language is Language.R else "study.py"
    files = {folder / name: (template / name).read_text(encoding="utf-8") for name in ("study.yaml", code)}
    files[folder / "study.yaml"] = files[folder / "study.yaml"].replace("study.py:", f"{code}:")
    files[folder / "study.schema.json"] = json.dumps(StudyKeys.model_json_schema(), indent=2) + "\n"
    existing = [path.name for path in files if path.exists() or path.is_symlink()]
    if existing:
        message = f"this already has {listed(existing)}, so nothing was written. Name a new folder."
        raise InputError.at(folder, None, message)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            with path.open("x", encoding="utf-8") as file:
                file.write(text)
    except OSError as error:
        raise InputError.at(folder, None, f"cannot be written to: {error.strerror}. Name another folder.") from None
    print(f"Wrote {listed(path.name for path in files)} in {folder}. Next:\n")
    print(f"  cd {shlex.quote(str(folder))}\n  leaveout check study.yaml\n  leaveout run study.yaml")


def check(study: StudyArgument, replicates: ReplicatesOption = None) -> None:
    """Try a study, and forecast its time and its MCSEs. It validates the study, and stores nothing."""
    from leaveout.runner.check import check_lines
    from leaveout.runner.studies import find_study, read_study
    from leaveout.study.plan import Plan

    for line in check_lines(Plan(read_study(find_study(study), replicates))):
        print(line, flush=True)


def replay(
    study: StudyArgument,
    where: Annotated[
        list[str] | None, typer.Option(metavar="NAME=LABEL", help="A factor's level; repeat it for each factor.")
    ] = None,
    method: Annotated[str | None, typer.Option(help="The method to compute. [default: every method]")] = None,
    replicate: Annotated[int, typer.Option(min=1, help="Its number, from 1.")] = 1,
    pdb: Annotated[bool, typer.Option("--pdb", help="Open the debugger where a Python function raises.")] = False,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write its data to a new .rds, .csv or .pickle.", show_default=False),
    ] = None,
) -> None:
    """Compute one replicate again, and print its results. It has the same data and random numbers as in a run."""
    from leaveout.runner.replay import (
        at_chosen_value,
        choose,
        processor_note,
        read_where,
        replayed_lines,
        save_sample,
        show_warnings_as_text,
    )
    from leaveout.runner.studies import find_study, read_study
    from leaveout.simulation.functions.protocol import users_traceback
    from leaveout.study.plan import Plan

    show_warnings_as_text()
    plan = Plan(at_chosen_value(read_study(find_study(study)), where or []))
    scenario, methods = choose(plan.study, read_where(plan.study, where or [], method))
    note = processor_note(plan)
    if note:
        print(note, file=sys.stderr)
    try:
        if save:  # first, since a method may well fail
            save_sample(plan, scenario, replicate, save)
            print(f"Wrote the data to {save}.", flush=True)
        for line in replayed_lines(plan, scenario, methods, replicate):
            print(line, flush=True)
    except (InputError, UserFunctionError):
        raise
    except (Exception, SystemExit) as error:
        print(users_traceback(error), file=sys.stderr)
        if pdb:
            from pdb import post_mortem

            post_mortem(error.__traceback__)
        raise typer.Exit(1) from None


def clean(study: StudyArgument, replicates: ReplicatesOption = None) -> None:
    """Remove the shards that a study no longer uses. Its results stay, and nothing needs to run again."""
    from leaveout.runner.run import Run
    from leaveout.runner.studies import Studies, find_study

    file = find_study(study)
    with contextlib.closing(Run(Studies({"studies": [str(file)], "replicates": replicates}))) as study_run:
        sizes = study_run.remove_unused_shards(file.stem)
    folder = study_run.layout(file.stem).shards
    print(f"Removed {counted(len(sizes), 'shard')} ({sum(sizes) / 1e6:,.1f} MB) from {folder}.")


def render(
    study: StudyArgument,
    partial: Annotated[
        bool, typer.Option("--partial", help="Make interim results from what is finished, even while a run goes on.")
    ] = False,
    replicates: Annotated[
        str | None,
        typer.Option(metavar="N", help="With --partial: the count that the run was given.", show_default=False),
    ] = None,
) -> None:
    """Make the summaries, tables, figures and report. It reads the stored replicates, and never simulates."""
    from leaveout.reporting.layout import RESULTS
    from leaveout.runner.render import MOVED_ON, render_study
    from leaveout.runner.run_summary import main_table
    from leaveout.runner.studies import find_study

    if partial:
        _render_interim(find_study(study), replicates)
        return
    if replicates:
        raise InputError("--replicates goes with --partial. Without that, `render` takes all that is stored.")
    plan, moved_on = render_study(find_study(study), RESULTS)
    if moved_on:
        print(MOVED_ON, *moved_on, file=sys.stderr)
    print(main_table(plan))
    print(f"Made from {plan.layout.replicates}, which is unchanged.\nReport: {plan.layout.report}")


def _render_interim(file: Path, replicates: str | None) -> None:
    import tempfile

    from leaveout.reporting.layout import RESULTS, Layout
    from leaveout.runner.interim import render_interim
    from leaveout.runner.run_summary import main_table

    with tempfile.TemporaryDirectory(prefix="leaveout-") as scratch:
        plan, waiting = render_interim(file, RESULTS, Path(scratch), replicates)
        with contextlib.suppress(ValueError):  # then it is among those that are waiting
            print(main_table(plan))
    print(*waiting, f"Interim report: {Layout(Layout(RESULTS / file.stem).interim).report}", sep="\n")


def verify(
    study: Annotated[str, typer.Argument(metavar="STUDY", help=f"{_A_STUDY}; or an unpacked archive.")],
    replicates: Annotated[
        int, typer.Option(min=1, metavar="K", help="How many of each scenario and method to compute again.")
    ] = 20,
) -> None:
    """Compute stored results again, and compare. It takes some replicates and every summary, and changes nothing."""
    from leaveout.runner.verify import verify_study_or_archive

    verification = verify_study_or_archive(study, replicates)
    print(*verification.lines(), sep="\n")
    if verification.differences:
        raise typer.Exit(1)


def archive(
    study: StudyArgument,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to write it. [default: STUDY.zip]", show_default=False)
    ] = None,
) -> None:
    """Write a zip file for a referee. It has the study, its code and inputs, its results, and how to run it again."""
    from leaveout.reporting.layout import RESULTS
    from leaveout.runner.archive.write import write_archive
    from leaveout.runner.studies import find_study

    _, lines = write_archive(find_study(study), RESULTS, output)
    print(*lines, sep="\n")
