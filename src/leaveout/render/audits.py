"""The rows of an audit.csv, as a report and the end of a run show them."""

import math
from dataclasses import dataclass
from pathlib import Path

from leaveout.files.safe_csv import read_csv
from leaveout.render.printing import UNDEFINED, printed
from leaveout.resampling.display import decimals_for, rounded
from leaveout.summaries.audit import last_digit

_NUMBERS = {"published": "printed", "value": "ours", "mcse": "MCSE", "z": "z"}
"""The file's columns of numbers, with the heading to show for each."""


@dataclass(frozen=True)
class AuditRow:
    """One printed number beside ours, as text."""

    labels: list[str]
    numbers: list[str]
    verdict: str


@dataclass(frozen=True)
class Audit:
    label_names: list[str]
    number_names: list[str]
    checks: list[AuditRow]

    @property
    def differing(self) -> list[AuditRow]:
        return [check for check in self.checks if check.verdict != "agrees"]

    def __str__(self) -> str:
        agreeing = len(self.checks) - len(self.differing)
        return f"Printed numbers that agree: {agreeing:,} of {len(self.checks):,}."


def read_audit(path: Path) -> Audit | None:
    """Read a study's audit, or that of the worked examples, which have no MCSE. Give None if there is none."""
    rows = read_csv(path) if path.is_file() else []
    if not rows:
        return None
    label_names = [name for name in rows[0] if name not in (*_NUMBERS, "replicates", "verdict")]
    number_names = [heading for name, heading in _NUMBERS.items() if name in rows[0]]
    checks = [AuditRow([row[name] for name in label_names], _numbers(row), row["verdict"]) for row in rows]
    return Audit(label_names, number_names, checks)


def _numbers(row: dict[str, str]) -> list[str]:
    value = float(row["value"] or math.nan)
    unit = last_digit(row["published"])
    if "mcse" not in row:  # ours gets one digit more than was printed
        return [row["published"], rounded(value, decimals_for(unit)) if math.isfinite(value) else UNDEFINED]
    shown = printed(value, float(row["mcse"] or math.nan), decimals_for(unit, 1))
    z = rounded(float(row["z"]), 1) if row["z"] else UNDEFINED
    return [row["published"], shown.value, shown.mcse, z]
