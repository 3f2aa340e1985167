"""What an archive adds for a referee: the lists of packages, leaveout's wheel, and a README with the commands."""

import shlex
import sys
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from leaveout.errors import duration
from leaveout.files import write_text
from leaveout.reporting.layout import RESULTS
from leaveout.reporting.tables.formats import escape_markdown
from leaveout.runner.archive.contents import README, RENV_LOCK, REQUIREMENTS, Contents
from leaveout.runner.archive.manifest import MANIFEST
from leaveout.runner.archive.packages import python_packages, r_descriptions, renv_lock, requirements_text, write_wheel
from leaveout.runner.provenance import Provenance
from leaveout.study.pickled import SOURCE
from leaveout.study.plan import Plan

_OPTIONAL_READERS = ("pyreadstat", "rdata")


def add_instructions(
    plan: Plan, contents: Contents, provenance: Provenance, replicates: int | None, top: Path
) -> tuple[list[Path], dict[str, str]]:
    """Add what is needed to install the study. Return those files, and the packages that no index has."""
    study = plan.study
    wheel = write_wheel(top)
    published, unpublished = python_packages([*contents.modules, *(sys.modules.keys() & _OPTIONAL_READERS)])
    texts = {REQUIREMENTS: f"./{wheel.name}\n{requirements_text(published)}"}
    if "R" in provenance["packages"]:
        descriptions = r_descriptions(function for function in study.functions if not function.environment)
        texts[RENV_LOCK] = renv_lock(provenance["packages"]["R"], descriptions)
    texts |= {own.file: own.text for own in contents.environments}
    results = (RESULTS / study.name).as_posix()
    seconds = provenance["cpu_seconds"]
    sources = [contents.name(path).as_posix() for path in contents.sources if contents.pickled and path.name == SOURCE]
    texts[README] = _readme_template().render(
        title=study.title,
        study=contents.name(contents.file).as_posix(),
        source=next(iter(sources), ""),
        manifest=contents.manifest,
        results=results,
        folder=(contents.name(contents.working_folder) / results).as_posix(),
        replicates=replicates,
        packages=provenance["packages"],
        unpublished=unpublished,
        environments=[(own, own.home and contents.name(own.home).as_posix()) for own in contents.environments],
        has_r_packages='"Package"' in texts.get(RENV_LOCK, ""),
        cpu_time=duration(seconds["generate"] + sum(seconds["methods"].values())),
    )
    for name, text in texts.items():
        write_text(top / name, text)
    contents.manifest.write(top)
    for own in contents.environments:
        unpublished = unpublished | own.unpublished
    return [wheel, top / MANIFEST, *(top / name for name in texts)], unpublished


def _readme_template() -> Template:
    environment = Environment(
        loader=PackageLoader("leaveout.study"),
        undefined=StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters |= {"text": lambda value: escape_markdown(str(value)), "word": _word}
    return environment.get_template("archive.md")


def _word(path: object) -> str:
    """Return a path as one word for the shell, which no command takes for a flag."""
    text = str(path)
    return shlex.quote(f"./{text}" if text.startswith("-") else text)
