"""Load an R file, and learn what one of its functions takes and what it depends on."""

from __future__ import annotations

import contextlib
import io
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

from leaveout.errors import listed, suggest
from leaveout.fingerprints import R_CODE, code_of, content_hash, fingerprint
from leaveout.simulation.functions.opened_files import OpenedFiles, file_hash
from leaveout.simulation.functions.protocol import Signature, environment_variables, one_line
from leaveout.simulation.r.serialisation import RObject, texts
from leaveout.simulation.r.session import RSession
from leaveout.simulation.sessions.session import Answer, Launcher, Session, SessionEnded, note_files

# The variables that a function reaches
# R looks names up as it runs, so code reaches a variable by its name, by a text that holds its name, or as a method of
# a generic.

_REFLECTION = {"get", "get0", "mget", "dynGet", "getFunction", "getAnywhere", "match.fun", "ls", "objects", "lsf.str"}
_REFLECTION |= {"eval", "evalq", "eval.parent", "globalenv", ".GlobalEnv", "topenv", "as.environment", "eapply"}
_REFLECTION |= {"source", "sys.source"}
"""The R functions through which code can reach a variable without naming it."""
_TEXT_BUILDERS = {"paste", "paste0", "sprintf", "glue", "str_c", "sub", "gsub", "tolower", "toupper"}
_CALLERS_BY_TEXT = {"do.call", "call", "as.name", "as.symbol", "exec", "sym", "as.formula", "formula", "reformulate"}
_CALLERS_BY_TEXT |= {"apply", "lapply", "sapply", "vapply", "mapply", "tapply", "Map", "outer", "aggregate", "glm"}
_WORD = re.compile(r"[\w.]+")


@dataclass(frozen=True)
class Description:
    """The hash of an R value or statement, and what it refers to, as helper.R's `describe` gives them."""

    digest: str
    """The hash. Empty if some of the value, such as a pointer, cannot be hashed."""
    names: frozenset[str]
    texts: frozenset[str]
    needed: frozenset[str]
    """The packages that it needs, as in `library(survival)` or `lme4::lmer`."""
    optional: frozenset[str]
    """Packages whose presence it tests."""

    @classmethod
    def of(cls, described: RObject) -> Description:
        fields = {name: value.items for name, value in described.fields.items()}
        return cls(fields["digest"][0], *(frozenset(fields[name]) for name in ("names", "texts", "needed", "optional")))


def reached_variables(names: set[str], settings: Iterable[str], variables: Mapping[str, Description]) -> list[str]:
    """The variables that some names lead to. `settings` are the texts among the function's possible arguments."""
    reached = names & variables.keys()
    while True:
        used = set[str]().union(*(variables[name].names for name in reached))
        if used & _REFLECTION:
            return sorted(variables)
        texts = set(settings).union(*(variables[name].texts for name in reached))
        words = {word for text in texts for word in _WORD.findall(text)}
        mentioned = names | used | texts | words
        # As in do.call(paste0("fit_", model), ...).
        pieces = [word.lower() for word in words if len(word) > 1 and used & _TEXT_BUILDERS and used & _CALLERS_BY_TEXT]
        found = {
            name
            for name in variables
            if mentioned & {name, name.removesuffix("<-"), *generics_of(name)} or any(map(name.lower().count, pieces))
        }
        if found <= reached:
            return sorted(reached)
        reached |= found


def generics_of(name: str) -> list[str]:
    """Return the generics of which a function with this name could be an S3 method.

    >>> generics_of("as.data.frame.fit")
    ['as', 'as.data', 'as.data.frame']
    """
    return [name[: dot.start()] for dot in re.finditer(r"(?<=.)\.(?=.)", name)]


# Loading a file

_SAFE_TO_SHARE = ("Matrix", "survival", "nlme", "mgcv", "lme4")
"""Packages that are slow to load and start no threads, and so are loaded before a fork."""
_SETTINGS = "the settings of R"
"""The name of a stand-in variable for R's options, its kind of generator and its attached packages."""


@dataclass(frozen=True)
class Inspection:
    fingerprint: str
    signature: Signature
    r_version: str
    versions: dict[str, str]
    """The version of each package that the function needs and that is no part of R, by name."""
    named_packages: tuple[str, ...]
    shared_packages: tuple[str, ...]
    """The packages that R's template process loads before it forks a session for the function."""
    hashes: dict[Path, str]
    """The hash of each of its source files, and of its packages' DESCRIPTION files."""
    read: dict[Path, str]
    """The hash of each data file that is read as the function's file loads."""
    texts: frozenset[str]
    """The strings in its code and its values."""


def load(session: Session[RObject], path: Path, packages: Iterable[str] = ()) -> Answer[RObject]:
    try:
        answer = session.ask("load", texts([str(path)]), texts(packages))
    except SessionEnded as end:
        raise ValueError(f"{path.name} ends R as it loads. Mend that first. {one_line(end)}".rstrip()) from None
    for message in answer.notes.get("error", []):
        place = ", line ".join([path.name, *answer.notes.get("line", [])])
        raise ValueError(f"{place}: Error: {one_line(message).rstrip('.')}. Mend that first.")
    return answer


def comments_above(name: str, source: str) -> str:
    r"""Return the comments that stand directly above the top-level assignment to a name.

    >>> comments_above("fit", "# Helpers\n\n#' A Cox model,\n#' with ties.\nfit <- function(data) 1")
    'A Cox model,\nwith ties.'
    """
    for above in re.finditer(r"((?:^#.*\n)+)(?:`?([\w.]+)`?\s*(?:<-|=))?", source, re.MULTILINE):
        if above[2] == name:
            return re.sub(r"(?m)^#+'? ?", "", above[1]).strip()
    return ""


class RFile:
    """A file, loaded in a session of its own. Any fault raises ValueError. Close it to end the session."""

    def __init__(self, path: Path, launcher: Launcher) -> None:
        self.path = path
        self.launcher = launcher
        self._contents = {path: content_hash(path)}  # first, so that an edit from now on shows
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            self._load()
            before = self._reload()
            if before != self._variables:  # the first load may have written a cache, which every later one reads
                before = self._reload()
        for name, variable in self._variables.items():
            if before.get(name) != variable:  # such as a time
                self._variables[name] = replace(variable, digest="")

    def close(self) -> None:
        self._session.close()

    def _reload(self) -> dict[str, Description]:
        """Load the file in a new session, and return the variables of the load before."""
        before = self._variables
        self.close()
        self._load()
        return before

    def _load(self) -> None:
        try:
            self._session = RSession(self.launcher)
        except SessionEnded as end:
            raise ValueError(f"R does not start. leaveout needs R 4.0 or later. {end}") from None
        with self._session.closed_on_error():
            self._examine()

    def _examine(self) -> None:
        self._usual_libraries = self._session.ask("libraries").value.items
        self._statements: list[Description] = []
        self._actions: list[Description] = []
        """The top-level statements that are no assignments to plain names."""
        opened = OpenedFiles()
        try:
            answer = load(self._session, self.path)
        except ValueError:
            if self._session.is_open:  # a syntax error and a missing package have plainer messages
                self._parse(self.path)
                self._installed(self._actions)
            raise
        self._loaded: dict[str, list[str]] = {name: value.items for name, value in answer.value.fields.items()}
        note_files(answer.notes, opened)
        files = {file.resolve() for file in opened.data()} - {self.path}
        sourced = {file for file in files if file.suffix in (".R", ".r") and file.is_file()}
        for file in [self.path, *sorted(sourced)]:
            self._contents.setdefault(file, content_hash(file))
            self._parse(file)
        words = {text for statement in self._statements for text in statement.texts}
        opened.add_names(words, [self.path.parent, Path(self._loaded["folder"][0])])  # which compiled code may read
        self._read = sorted(files - sourced)
        self._named = sorted({file.resolve() for file in opened.data()} - {self.path, *sourced})
        described = self._session.ask("variables").value.fields
        self._variables = {name: Description.of(value) for name, value in described["variables"].fields.items()}
        self._variables[_SETTINGS] = replace(
            Description.of(described["settings"]), texts=frozenset(), names=frozenset()
        )

    def _parse(self, path: Path) -> None:
        answer = self._session.ask("parse", texts([str(path)]))
        for message in answer.notes.get("error", []):
            match = re.search(r":(\d+):\d+: (.*)", message)
            fault = f", line {match[1]}: {match[2]}" if match else f": {one_line(message)}"
            raise ValueError(f"{path.name}{fault}. Mend that first.")
        statements = list(map(Description.of, answer.value.fields["all"].items))
        self._statements += statements
        self._actions += compress(statements, answer.value.fields["is_assignment"].items == 0)

    def inspect(self, name: str, settings: frozenset[str]) -> Inspection:
        signature = self._signature(name)
        own = reached_variables({name}, settings, self._variables)
        reached = reached_variables({name, *self._shared_names()}, settings, self._variables)
        counted = [*self._actions, *(self._variables[variable] for variable in reached)]
        used_texts = frozenset[str]().union(*(part.texts for part in counted))
        digests: list[object] = [reached, [part.digest for part in counted]]
        if not all(self._variables[variable].digest for variable in [*own, _SETTINGS]):  # so the whole file counts
            digests += [[statement.digest for statement in self._statements], list(map(file_hash, self._named))]
        if any("Sys.getenv" in self._variables[variable].names for variable in own):
            digests.append(environment_variables(used_texts))
        installed = self._installed(counted)
        builds = {package: details[1:] for package, details in sorted(installed.items())}
        versions = {package: build[0] for package, build in builds.items()}
        descriptions = [Path(details[0]) for details in installed.values()]
        named_packages = {package for part in counted for package in part.needed | part.optional}
        can_share = self._loaded["libraries"] == self._usual_libraries
        return Inspection(
            fingerprint(digests, builds, code_of(R_CODE)),
            signature,
            versions["base"],
            {package: version for package, version in versions.items() if version != versions["base"]},
            named_packages=tuple(sorted(named_packages & versions.keys())),
            shared_packages=tuple(package for package in _SAFE_TO_SHARE if can_share and package in versions),
            hashes=self._contents | {file: content_hash(file) for file in descriptions},
            read={file: file_hash(file) for file in self._read},
            texts=used_texts,
        )

    def _shared_names(self) -> set[str]:
        """The names that count for every function: those in the actions, and the methods that R may call unseen."""
        generics = {generic for name in self._variables for generic in generics_of(name)}
        known = set(self._session.ask("known_functions", texts(generics)).value.items)
        methods = {name for name in self._variables if known.intersection(generics_of(name))}
        return {_SETTINGS, *methods}.union(*(action.names for action in self._actions))

    def _signature(self, name: str) -> Signature:
        functions = self._session.ask("functions").value.items
        if name not in functions:
            raise ValueError(f"{self.path.name} has no function {name!r}. {suggest(name, functions)}")
        formals = self._session.ask("parameters", texts([name])).value.fields
        parameters = {parameter: bool(is_required.items[0]) for parameter, is_required in formals.items()}
        if parameters.get("rng"):
            raise ValueError(
                f"{self.path.name}:{name} asks for `rng`, which only functions in Python get. Remove it: "
                "R's own generator is set before each call."
            )
        takes_any = parameters.pop("...", None) is not None
        sources = "\n\n".join(file.read_text(encoding="utf-8-sig", errors="replace") for file in self._contents)
        return Signature(parameters, takes_any, doc=comments_above(name, sources))

    def _installed(self, parts: list[Description]) -> dict[str, list[str]]:
        """Return the DESCRIPTION file, the version and perhaps the build of each package that `parts` use.

        Raise ValueError if one that they need is not installed.
        """
        needed = {package for part in parts for package in part.needed}
        optional = {package for part in parts for package in part.optional}
        answer = self._session.ask("installed", texts(needed | optional))
        installed = {package: details.items for package, details in answer.value.fields.items()}
        for package in sorted(needed - optional - installed.keys()):
            libraries = listed(self._session.ask("libraries").value.items, "or")
            cure = f'In R, run install.packages("{package}").'
            if any((folder / "renv.lock").is_file() for folder in self.path.parents):
                cure = (
                    "leaveout reads no .Rprofile, so renv is not active. In the project's R, run renv::restore(), "
                    "and then set R_LIBS to the folder that renv::paths$library() gives."
                )
            raise ValueError(f"{self.path.name} needs the R package {package}, which is not in {libraries}. {cure}")
        return installed
