"""The audit: whether a printed number agrees with ours, and audit.csv as a report and a run show it."""

import math
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from leaveout.files import read_csv
from leaveout.reporting.printing import UNDEFINED, printed
from leaveout.reporting.summaries.mcse import RateScale, Summarised
from leaveout.resampling.display import decimals_for, rounded

# Verdicts

LIMIT = 3
"""The largest |z| that agrees."""


def last_digit(published: str) -> float:
    """One unit of the last printed digit.

    >>> last_digit("0.180"), last_digit("115"), last_digit("1.5e-3")
    (0.001, 1.0, 0.0001)
    """
    exponent = int(Decimal(published).as_tuple().exponent)
    return float(Decimal(1).scaleb(exponent))


def z_score(result: Summarised, published: str, their_count: float, rate: RateScale | None = None) -> float:
    """Return our value less the printed one, beyond rounding, in standard errors that count both Monte Carlo errors."""
    printed = float(published)
    if math.isnan(result.value):
        return math.nan
    if math.isinf(result.value):
        return result.value
    gap = abs(result.value - printed) - last_digit(published) / 2
    if gap <= 0:
        return 0.0
    error = result.mcse * math.sqrt(1 + result.n_used / their_count)
    if rate and min(rate.never, rate.always) <= printed <= max(rate.never, rate.always):
        # Pooled, because a rate of 0 or 1 has an MCSE of 0.
        pooled = (result.value * result.n_used + printed * their_count) / (result.n_used + their_count)
        variance = (pooled - rate.never) * (rate.always - pooled)
        error = math.sqrt(max(variance, 0) * (1 / result.n_used + 1 / their_count))
    size = gap / error if error else math.inf
    return math.copysign(size, result.value - printed)


def verdict(z: float) -> str:
    return "agrees" if abs(z) <= LIMIT else "differs"


def exact_verdict(value: float, published: str) -> str:
    """Return whether a value with no Monte Carlo error agrees with a printed one, to one unit of its last digit."""
    return "agrees" if abs(value - float(published)) <= last_digit(published) else "differs"


# Reading audit.csv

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
