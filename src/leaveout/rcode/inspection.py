"""Load an R file, and learn what one of its functions takes and what it depends on."""

import contextlib
import io
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from leaveout.files.fingerprints import code_of, content, fingerprint
from leaveout.messages import listed, suggest
from leaveout.rcode.rstatements import Statement, generics_of, statements_for
from leaveout.rcode.session import HELPER, Answer, Session, SessionEnded
from leaveout.rcode.wire import texts
from leaveout.usercode.opened_files import OpenedFiles, named_files
from leaveout.usercode.protocol import Signature, one_line

_SAFE_TO_SHARE = ("Matrix", "survival", "nlme", "mgcv", "lme4")
"""Packages that are slow to load and start no threads, and so are loaded before a fork."""


@dataclass(frozen=True)
class Inspection:
    fingerprint: str
    signature: Signature
    versions: dict[str, str]
    """Of the packages that it needs, by name. That of `base` is R's."""
    named_packages: tuple[str, ...]
    shared_packages: tuple[str, ...]
    """Those that its template loads."""
    contents: dict[Path, str]
    """Of every file that the fingerprint was taken from."""
    read: tuple[Path, ...]
    """The data files that are read as it loads."""
    written: tuple[Path, ...]
    texts: frozenset[str]
    """Those in its code."""


def load(session: Session, path: Path, packages: Iterable[str] = ()) -> Answer:
    try:
        answer = session.ask("load", texts([str(path)]), texts(packages))
    except SessionEnded as end:
        raise ValueError(f"{path.name} ends R as it loads. Mend that first. {one_line(end)}".rstrip()) from None
    for message in answer.notes.get("error", []):
        place = ", line ".join([path.name, *answer.notes.get("line", [])])
        raise ValueError(f"{place}: Error: {one_line(message).rstrip('.')}. Mend that first.")
    return answer


class RFile:
    """A file, loaded in a session of its own. Any fault raises ValueError. Close it to end the session."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._parsed: dict[Path, list[Statement]] = {}
        self._contents: dict[Path, str] = {}
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            self._load()
            if self._loaded["written"]:  # perhaps a cache, which every later load reads
                self.close()
                self._load()

    def close(self) -> None:
        self._session.close()

    def _load(self) -> None:
        try:
            self._session = Session()
        except SessionEnded as end:
            raise ValueError(f"R does not start. leaveout needs R 4.0 or later. {end}") from None
        self._usual_libraries = self._session.ask("libraries").value.items
        statements = self._statements(self.path)
        try:
            answer = load(self._session, self.path)
        except ValueError:
            if self._session.is_open:  # a missing package has a plainer message
                self._installed([statement for statement in statements if not statement.defines])
            raise
        self._loaded: dict[str, list[str]] = {name: value.items for name, value in answer.value.fields.items()}

    def inspect(self, name: str, settings: frozenset[str]) -> Inspection:
        signature = self._signature(name)
        opened = OpenedFiles()
        opened.read = set(self._loaded["read"])
        files = {self.path, *(file.resolve() for file in opened.take_data())}
        written = tuple(Path(file).resolve() for file in self._loaded["written"])
        while True:
            sources = [self.path, *sorted(file for file in files - {self.path} if file.suffix in (".R", ".r"))]
            statements = self._counted(name, sources, settings)
            named = self._named_files(statements).difference(written)
            if named <= files:
                break
            files |= named
        read = tuple(sorted(files.difference(sources)))
        installed = self._installed(statements)
        descriptions = [Path(details[0]) for details in installed.values()]
        builds = {package: details[1:] for package, details in sorted(installed.items())}
        versions = {package: build[0] for package, build in builds.items()}
        contents = {file: content(file) for file in [*read, *descriptions]}
        named_packages = {package for statement in statements for package in statement.needed | statement.optional}
        can_share = self._loaded["libraries"] == self._usual_libraries
        trees = [statement.tree for statement in statements]
        return Inspection(
            fingerprint(trees, [contents[file] for file in read], builds, code_of(("rcode",)), content(HELPER)),
            signature,
            versions,
            named_packages=tuple(sorted(named_packages & versions.keys())),
            shared_packages=tuple(package for package in _SAFE_TO_SHARE if can_share and package in versions),
            contents=contents | {file: self._contents[file] for file in sources},
            read=read,
            written=written,
            texts=frozenset().union(*(statement.texts for statement in statements)),
        )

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
        return Signature(parameters, takes_any)

    def _statements(self, path: Path) -> list[Statement]:
        if path not in self._parsed:
            self._contents[path] = content(path)  # first, so that an edit from now on shows
            answer = self._session.ask("parse", texts([str(path)]))
            for message in answer.notes.get("error", []):
                match = re.search(r":(\d+):\d+: (.*)", message)
                fault = f", line {match[1]}: {match[2]}" if match else f": {one_line(message)}"
                raise ValueError(f"{path.name}{fault}. Mend that first.")
            self._parsed[path] = [Statement.of(described) for described in answer.value.items]
        return self._parsed[path]

    def _counted(self, name: str, sources: list[Path], settings: frozenset[str]) -> list[Statement]:
        statements = [statement for source in sources for statement in self._statements(source)]
        generics = {generic for statement in statements for generic in generics_of(statement.defines)}
        known_generics = set(self._session.ask("known_functions", texts(generics)).value.items)
        return statements_for(name, statements, settings, known_generics)

    def _named_files(self, statements: list[Statement]) -> set[Path]:
        """What R opens unseen: code that a function sources when called, and what packages read as the file loads."""
        folders = {self.path.parent, Path(self._loaded["folder"][0])}
        in_any = {text for statement in statements for text in statement.texts}
        in_actions = {text for statement in statements if not statement.defines for text in statement.texts}
        code = [file for file in named_files(in_any, folders) if file.suffix in (".R", ".r")]
        return {*code, *named_files(in_actions, folders)}

    def _installed(self, statements: list[Statement]) -> dict[str, list[str]]:
        """For each package that the statements need: its DESCRIPTION file, its version, and perhaps its build."""
        needed = {package for statement in statements for package in statement.needed}
        optional = {package for statement in statements for package in statement.optional}
        answer = self._session.ask("installed", texts(needed | optional))
        installed = {package: details.items for package, details in answer.value.fields.items()}
        for package in sorted(needed - optional - installed.keys()):
            libraries = listed(self._session.ask("libraries").value.items, "or")
            raise ValueError(
                f"{self.path.name} needs the R package {package}, which is not in {libraries}. "
                f'In R, run install.packages("{package}").'
            )
        return installed
