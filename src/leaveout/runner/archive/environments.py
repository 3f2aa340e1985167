"""The environments that methods name under `python` and `rscript`. An archive has their lists of packages."""

import importlib.metadata
import os
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from leaveout.runner.archive.packages import is_from_elsewhere, r_descriptions, renv_lock, requirements_text
from leaveout.simulation.functions.protocol import Environment
from leaveout.simulation.sessions.function import ServedFunction
from leaveout.study.study import LoadedStudy

ENVIRONMENTS = "environments"


@dataclass(frozen=True)
class OwnEnvironment:
    environment: Environment
    home: Path | None
    """Its folder, or else its program, if the study finds that from its own folder. Otherwise None."""
    file: str
    """The archive's file that lists its packages."""
    text: str
    unpublished: dict[str, str]
    """The versions of the packages that the list leaves out, since they came from no index."""

    @property
    def is_venv(self) -> bool:
        """Whether `python -m venv` can make it where the study looks for it."""
        return self.environment.language == "Python" and self.home is not None and self.home.is_dir()


def own_environments(study: LoadedStudy) -> list[OwnEnvironment]:
    folder = study.folder.resolve()
    by_interpreter = defaultdict(list)
    for function in study.functions:
        if isinstance(function, ServedFunction) and function.environment:
            by_interpreter[function.environment.interpreter].append(function)
    found = []
    for number, (interpreter, functions) in enumerate(by_interpreter.items(), 1):
        environment = functions[0].environment
        assert environment
        program = Path(os.path.normpath(functions[0].launcher.command[0]))
        prefix = program.parents[1]
        is_from_folder = os.path.normpath(folder / interpreter) == str(program)  # not from PATH, or from ~
        is_relative = is_from_folder and (program.is_relative_to(folder) or not Path(interpreter).is_absolute())
        is_whole = program.parent.name in ("bin", "Scripts") and not folder.is_relative_to(prefix)
        home = (prefix if is_whole else program) if is_relative else None
        if environment.language == "R":
            text = renv_lock(environment.version, r_descriptions(functions))
            found.append(OwnEnvironment(environment, home, f"{ENVIRONMENTS}/{number}.lock", text, {}))
            continue
        installed = importlib.metadata.distributions(path=list(map(str, prefix.glob("lib/python*/site-packages"))))
        unpublished = {package.name: package.version for package in installed if is_from_elsewhere(package)}
        pins = {name: version for name, version in environment.packages.items() if name not in unpublished}
        file = f"{ENVIRONMENTS}/{number}.txt"
        found.append(
            OwnEnvironment(environment, home, file, requirements_text(pins), dict(sorted(unpublished.items())))
        )
    return found
