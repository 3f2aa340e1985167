"""Where a study's results go."""

import re
from dataclasses import dataclass
from pathlib import Path

from leaveout.files.fingerprints import fingerprint

RESULTS = Path("results")
TABLE_FORMATS = ("tex", "md", "csv")
FIGURE_FORMATS = ("pdf", "png")
DEFAULT_VIEW = "summary"
"""The name of the table, and of the figure, of a study that names none."""


def file_name(label: str) -> str:
    """The label itself if it is a harmless name for a file, and otherwise one that is, and is still its own.

    >>> file_name("table2"), file_name("../x").startswith("x-")
    ('table2', True)
    """
    if re.fullmatch(r"\w([\w. -]{0,58}\w)?", label):
        return label
    words = "_".join(re.findall(r"\w+", label))[:40]
    return f"{words or 'unnamed'}-{fingerprint(label)[:6]}"


@dataclass(frozen=True)
class Layout:
    folder: Path

    @property
    def replicates(self) -> Path:
        return self.folder / "replicates.parquet"

    @property
    def summary(self) -> Path:
        return self.folder / "summary.csv"

    @property
    def audit(self) -> Path:
        return self.folder / "audit.csv"

    @property
    def report(self) -> Path:
        return self.folder / "report.html"

    @property
    def provenance(self) -> Path:
        return self.folder / "provenance.json"

    @property
    def values(self) -> Path:
        return self.folder / "tables" / "values.tex"

    @property
    def shards(self) -> Path:
        return self.folder / "shards"

    @property
    def state(self) -> Path:
        return self.folder / ".state"

    @property
    def stamps(self) -> Path:
        return self.state / "stamps"

    @property
    def logs(self) -> Path:
        return self.folder / "logs"

    def table(self, name: str) -> dict[str, Path]:
        return {kind: self.folder / "tables" / f"{file_name(name)}.{kind}" for kind in TABLE_FORMATS}

    def figure(self, name: str) -> dict[str, Path]:
        return {kind: self.folder / "figures" / f"{file_name(name)}.{kind}" for kind in FIGURE_FORMATS}
