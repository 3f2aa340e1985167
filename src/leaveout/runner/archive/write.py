"""Write an archive. The study is copied to a scratch folder, is tried there, and is searched for the author's paths."""

import json
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from leaveout.errors import InputError, UserFunctionError, counted, listed
from leaveout.files import atomic
from leaveout.parquet import Reader
from leaveout.processes.workers import Worker
from leaveout.reporting.layout import RESULTS, Layout
from leaveout.reporting.stored import Results
from leaveout.runner.archive.contents import Contents, code_files, files_read, normal
from leaveout.runner.archive.instructions import add_instructions
from leaveout.runner.archive.manifest import Manifest
from leaveout.runner.archive.packages import write_zip
from leaveout.runner.archive.paths import AuthorsPaths, clean_replicates
from leaveout.runner.folders import require_writable
from leaveout.runner.jobs import make, usual_files, usual_jobs
from leaveout.runner.proof import Proof, prove, prove_truths
from leaveout.runner.provenance import Provenance, changed_code, count_of, read_provenance, write_provenance
from leaveout.runner.recompute import constant_truths
from leaveout.runner.stages import design_notes, stale_steps, steps_of, write_record
from leaveout.runner.studies import read_study
from leaveout.simulation.finished import Finished
from leaveout.simulation.functions.modules import isolated
from leaveout.simulation.functions.opened_files import listen
from leaveout.study.plan import Plan
from leaveout.study.summary import write_summary

_MARK = b"An archive of a study, written by leaveout."
"""The zip file's comment, by which leaveout knows that it may replace the file."""
_MADE_AGAIN = ("design", "report")
"""The stages whose results show the study's paths."""


def write_archive(file: Path, results: Path, output: Path | None = None) -> tuple[Path, list[str]]:
    """Archive a study whose results are current. Return the archive's path, and lines that say what it holds."""
    output = _output_path(output, file.stem)
    plan, replicates = _current_plan(file, results)
    provenance = json.loads(plan.layout.provenance.read_bytes())
    contents = Contents(plan.study, file)
    paths = AuthorsPaths(plan.study.folder.resolve())
    _refuse_path(paths.first_in(contents.text.encode(errors="replace")), "the study")
    for name, source in contents.sources.items():
        _refuse_path(paths.first_in_file(source), contents.name(name))

    with tempfile.TemporaryDirectory(prefix="leaveout-") as scratch:
        top = Path(scratch).resolve() / "archive"
        own = _copy_study(contents, top)
        copied = _copy_results(plan, top / contents.name(contents.working_folder) / RESULTS / file.stem)
        added, unpublished = add_instructions(plan, contents, provenance, replicates, top)
        with Worker(_try_and_finish) as worker:
            try:
                worker(top, normal(plan.layout.replicates), provenance, replicates, paths)
            except (InputError, UserFunctionError) as error:
                reason = str(error).replace(str(top), file.stem).partition("\nSomething that it uses")[0]
                cure = "If the copy lacks a data file, name that under `inputs`."
                raise InputError(f"{file.stem} cannot be archived, as a copy of it fails. {reason}\n{cure}") from None
        _require_current(plan)  # a run may have begun meanwhile
        members = {path.relative_to(top): path for path in sorted([*own, *copied, *added])}
        for name, path in members.items():
            if path not in own or name == contents.name(contents.file):
                _refuse_path(paths.first_in_file(path), name)
        with atomic(output) as temporary:
            write_zip(temporary, {(file.stem / name).as_posix(): path for name, path in members.items()}, _MARK)

    lines = [
        f"Wrote {output} ({output.stat().st_size / 1e6:,.1f} MB), with the results and {counted(len(own), 'file')}:"
    ]
    lines.append(f"  {listed(sorted(path.relative_to(top).as_posix() for path in own), most=200)}")
    if replicates:
        lines.append(
            f"Note: these are the results of {counted(replicates, 'replicate')}, which is not the study's count."
        )
    if unpublished:
        lines.append(f"Note: a referee must get {listed(unpublished)} from you, as no index was their source.")
    return output, lines


def _output_path(output: Path | None, name: str) -> Path:
    output = (output or Path()).expanduser()
    if output.is_dir():
        output /= f"{name}.zip"
    require_writable(output.parent)
    if output.exists() or output.is_symlink():
        with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(output) as earlier:
            if earlier.comment == _MARK:
                return output
        raise InputError.at(output, None, "leaveout replaces only what it wrote. Move this, or give another output.")
    return output


def _current_plan(file: Path, results: Path) -> tuple[Plan, int | None]:
    """Return the plan of a study's results, and the count that their run was given in place of the study's own."""
    study = read_study(file)
    layout = Layout(results / study.name)
    provenance = read_provenance(layout)
    if provenance is None:
        raise InputError.at(layout.folder, None, "there are no finished results here to archive. Run the study.")
    count = provenance["study"]["replicates"]
    replicates = count if isinstance(count, int) and count != count_of(study) else None
    if replicates:
        study = replace(study, spec=study.spec.model_copy(update={"replicates": replicates}))
    plan = Plan(study, results)
    _require_current(plan)
    return plan, replicates


def _require_current(plan: Plan) -> None:
    stale = stale_steps(steps_of(plan).values(), usual_files)
    if stale:
        message = (
            f"these results are stale, from the step {stale[0]} on: the study, its code, a package or a result has "
            "changed since the run. Run the study, and then archive it."
        )
        raise InputError.at(plan.layout.folder, None, message)


def _refuse_path(found: str | None, name: object) -> None:
    if found:
        raise InputError(
            f"{name} has a path of this machine, which starts with {found}. An archive holds none. Take it out, or "
            "write it from the study's folder. Then run the study, and archive it."
        )


# The members


def _copy_study(contents: Contents, top: Path) -> set[Path]:
    targets = {top / contents.name(path): source for path, source in contents.sources.items()}
    for target, source in targets.items():
        (target if source.is_dir() else target.parent).mkdir(parents=True, exist_ok=True)
        if source.is_file():
            shutil.copy(source, target)
    file = top / contents.name(contents.file)
    if contents.pickled:
        file.parent.mkdir(parents=True, exist_ok=True)
        contents.pickled.write_portable(file)
    for own in contents.environments:  # for the trial only
        if own.home and not (link := top / contents.name(own.home)).exists():
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(own.home)
    return {file, *targets}


def _copy_results(plan: Plan, folder: Path) -> list[Path]:
    """Copy the results with their records, and no other file of their folder."""
    layout = plan.layout
    files = [path for step in steps_of(plan).values() for path in usual_files(step).values()]
    files += [*layout.records.glob("*.json"), *layout.attempts[0].glob("*.*"), *_records_of_reading(plan)]
    targets = [folder / normal(path).relative_to(normal(layout.folder)) for path in files]
    for source, target in zip(files, targets, strict=True):
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, target)
    return targets


def _records_of_reading(plan: Plan) -> Iterator[Path]:
    """Yield the records of the files that the functions read. Others name files that earlier code read."""
    functions = plan.study.functions
    names = {name for function in functions if function.record for name, _ in function.record.entries(function.code)}
    for record in plan.layout.files_read[0].glob("*.json"):
        if json.loads(record.read_bytes()).keys() <= names:
            yield record


# In a worker


def _try_and_finish(
    top: Path, stored: Path, provenance: Provenance, replicates: int | None, paths: AuthorsPaths
) -> None:
    """Try the copy of the study at `top`. Then make its results again where they show a path, with their records."""
    listen()
    file = Manifest.read(top).enter(top)
    plan = Plan(read_study(file, replicates))
    fingerprints = {key: step.fingerprint for key, step in steps_of(plan).items()}
    if any(fingerprints[key] != provenance["fingerprints"][key] for key in ("collect", "summarise")):
        changes = listed(changed_code(plan.study, provenance)) or "its design changed"
        raise InputError(
            f"There, {changes}. Reach each file by a path from the study's folder, and not through a link."
        )
    _require_self_contained(plan, top)

    here = design_notes(plan, fingerprints)["provenance"]
    provenance = {**provenance, **{key: here[key] for key in ("study", "environments", "cases", "fingerprints")}}
    write_provenance(plan.layout.provenance, provenance)
    clean_replicates(stored, plan.layout.replicates, provenance, paths)
    for step, job in usual_jobs(plan):
        if step.stage in _MADE_AGAIN:
            make(step, replace(job, stored_provenance=provenance))
        else:
            write_record(step, job.outputs)


def _require_self_contained(plan: Plan, top: Path) -> None:
    """Raise InputError unless a few replicates of each function are as stored, and use no file outside `top`."""
    if plan.solve:
        plan = plan.after(Reader(plan.layout.replicates).notes["rounds"])
    for function in plan.study.functions:
        with isolated():
            function.require_unchanged()
    for shard in Proof(plan, Finished([plan.layout.replicates])).shards.values():
        prove(shard, [plan.layout.replicates])
    if plan.study.spec.repeatable and constant_truths(plan):
        with isolated():
            prove_truths(plan)
    if plan.study.summary_functions:
        with isolated():
            write_summary(plan.study, Results(plan.layout.replicates), top.parent / "summary.csv")
    for function in plan.study.functions:
        for path in [*code_files(function), *files_read(function), *function.opened.data()]:
            if path.is_file() and not path.resolve().is_relative_to(top):
                raise InputError(f"There, {function} still uses {path}.")
