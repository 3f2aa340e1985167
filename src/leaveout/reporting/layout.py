"""Where a study's results go."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from leaveout.fingerprints import fingerprint

RESULTS = Path("results")
TABLE_FILES = {kind: f"tables/{{name}}.{kind}" for kind in ("tex", "md", "csv")}
FIGURE_FILES = {kind: f"figures/{{name}}.{kind}" for kind in ("pdf", "png")}
FURTHER_FORMATS = {"table": ("docx",), "figure": ("svg", "eps", "tiff", "tex")}
"""The formats that are written only on request. Each has a stage of its own, such as `figure_svg`."""


def file_name(label: str) -> str:
    """Return the label if it is a safe file name, or else a safe name that a hash of the label keeps distinct.

    >>> file_name("table2"), file_name("../x").startswith("x-")
    ('table2', True)
    """
    if re.fullmatch(r"\w([\w. -]{0,58}\w)?", label):
        return label
    words = "_".join(re.findall(r"\w+", label))[:40]
    return f"{words or 'unnamed'}-{fingerprint(label)[:6]}"


def with_folder(advice: str, results: Path) -> str:
    """Add the folder of results to each call of `study.replay` in some advice, which was written without knowing it."""
    call = "study.replay("
    return advice if results == RESULTS else advice.replace(call, f"{call}folder={str(results)!r}, ")


class _InFolder:
    """An attribute of a `Layout` that is a path in its folder."""

    def __init__(self, path: str) -> None:
        self._path = path

    def __get__(self, layout: "Layout", _: type) -> Path:
        return layout.folder / self._path


@dataclass(frozen=True)
class Layout:
    """The files and folders of one study's results."""

    folder: Path

    replicates = _InFolder("replicates.parquet")
    summary = _InFolder("summary.csv")
    audit = _InFolder("audit.csv")
    solutions = _InFolder("solutions.csv")
    report = _InFolder("report.html")
    provenance = _InFolder("provenance.json")
    analysis = _InFolder("analysis.json")
    values = _InFolder("tables/values.tex")
    interim = _InFolder("partial")
    shards = _InFolder("shards")
    logs = _InFolder("logs")
    records = _InFolder("records")
    resamples = _InFolder("records/resamples.json")
    """What each summary that is a function gave on the resamples, for its correlations with other cells."""
    state = _InFolder(".state")
    source = _InFolder(".state/source")
    """The file that names the study file that these results belong to, by its path from `project`."""
    schedule = _InFolder(".state/schedule.json")
    trials = _InFolder(".state/trials")

    @property
    def project(self) -> Path:
        """The folder that contains the results of all studies, usually the parent of `results`."""
        return self.folder.parent.parent

    @property
    def files_read(self) -> tuple[Path, ...]:
        """The folders that say which data files each function has read."""
        return (self.records / "read").absolute(), (self.shards / "read").absolute()

    @property
    def attempts(self) -> tuple[Path, ...]:
        """The folders that say which functions were to be simulated afresh."""
        return self.records / "again", self.shards / "again"

    def read_analysis(self) -> dict[str, Any] | None:
        """Return the content of analysis.json, or None if it is damaged or missing, as it is in format 1."""
        try:
            record: dict[str, Any] = json.loads(self.analysis.read_bytes())
        except (OSError, ValueError):
            return None
        return record

    def files(self, patterns: Mapping[str, object], name: str) -> dict[str, Path]:
        return {kind: self.folder / str(pattern).format(name=file_name(name)) for kind, pattern in patterns.items()}

    def table(self, name: str) -> dict[str, Path]:
        return self.files(TABLE_FILES, name)

    def figure(self, name: str) -> dict[str, Path]:
        return self.files(FIGURE_FILES, name)
