"""The studies that a config names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from leaveout.bundle import EXAMPLES, FOLLOW_UPS, REPLICATIONS, ROOT, named_studies
from leaveout.errors import InputError, suggest
from leaveout.reporting.layout import RESULTS, Layout
from leaveout.resampling.checks import whole_number
from leaveout.study.from_yaml import read_yaml
from leaveout.study.load import load_study
from leaveout.study.pickled import SUFFIX, load_pickled
from leaveout.study.study import LoadedStudy

CONFIG_KEYS = ("studies", FOLLOW_UPS, REPLICATIONS, "replicates", "again", "verify", "pathvars")
"""The keys that a config may have. `pathvars` is Snakemake's own, and can move the folder of results."""


def find_study(text: str, root: Path = ROOT) -> Path:
    """Return the study file that `text` names: a path, a folder with a study.yaml, or a bundled study's name."""
    named = named_studies(root)
    path = Path(text)
    for candidate in [path, named.get(text), path / "study.yaml"]:
        if candidate and candidate.is_file():
            if not is_study_name(candidate.stem):
                raise InputError.at(candidate, None, f"a study cannot be called {candidate.stem!r}. Rename the file.")
            return candidate
    if Layout(path).provenance.is_file():
        raise InputError(f"{text} is a folder of results. Name the study's file, such as {path.resolve().name}.yaml.")
    folder = path if path.is_dir() else path.parent
    nearby = [str(file) for pattern in ("*.yaml", "*.yml") for file in sorted(folder.glob(pattern))]
    known = [*nearby, *named, EXAMPLES, FOLLOW_UPS, REPLICATIONS]
    raise InputError(f"there is no study {text!r}. {suggest(text, known)}")


def read_study(file: Path, replicates: object = None) -> LoadedStudy:
    """Load a study file, or a pickled study from Python. `replicates` takes the place of its own count."""
    return (load_pickled if file.suffix == SUFFIX else load_study)(file, read_count(replicates))


def is_study_name(name: str) -> bool:
    return bool(name) and name != EXAMPLES and not name.startswith(".") and not set(name) & set("{}/")


def read_count(replicates: Any) -> int | None:
    """Return a count of replicates as a user gave it, which may be a text such as "1e5"."""
    try:
        return None if replicates is None else whole_number("replicates", float(replicates), 1)
    except (TypeError, ValueError):
        raise InputError(f"replicates must be a whole number of at least 1, not {replicates!r}.") from None


class Studies:
    """The studies that a run can use, and the run's options, read from a Snakemake config.

    `root` holds the workflow's config folder. A key that `config` lacks is taken from there.
    """

    def __init__(self, config: Mapping[str, Any], root: Path = ROOT) -> None:
        self.root = root
        if not {"studies", FOLLOW_UPS, REPLICATIONS} <= config.keys():
            config = {**read_yaml(root / "config" / "config.yaml").values, **config}
        self.config = config
        self._replicates = read_count(config.get("replicates"))
        again = config.get("again") or []
        self.again = list(map(str, again if isinstance(again, list | tuple) else [again]))
        """The functions to simulate afresh."""
        self.verifies = str(config.get("verify")).lower() != "false"
        """Whether a run proves what it reuses."""
        self._paths: dict[str, Path] = {}
        self.default = self._add(config["studies"])
        """The names that the default target runs."""
        self._paths = {name: path for name, path in named_studies(root).items() if is_study_name(name)} | self._paths
        self.follow_ups: list[str] = list(config[FOLLOW_UPS])
        self.replications: list[str] = list(config.get(REPLICATIONS, []))

    def _add(self, texts: list[str] | str) -> list[str]:
        names = []
        for text in map(str, texts if isinstance(texts, list | tuple) else [texts]):
            if text == EXAMPLES:
                names.append(text)
            elif text == FOLLOW_UPS:
                names += self._add(self.config[FOLLOW_UPS])
            elif text == REPLICATIONS and not Path(text, "study.yaml").is_file():
                names += self._add(self.config[REPLICATIONS])
            else:
                path = find_study(text, self.root)
                other = self._paths.setdefault(path.stem, path)
                if not other.samefile(path):
                    raise InputError(f"{other} and {path} would share {RESULTS / path.stem}. Rename one.")
                names.append(path.stem)
        return list(dict.fromkeys(names))

    @property
    def names(self) -> list[str]:
        return [*self._paths, EXAMPLES]

    def path(self, name: str) -> Path:
        return self._paths[name]

    def load(self, name: str) -> LoadedStudy:
        return read_study(self._paths[name], self._replicates)
