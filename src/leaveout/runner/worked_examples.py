"""The papers' worked examples, computed with the library and checked against print."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import leaveout as lo
from leaveout.bundle import EXAMPLES
from leaveout.files import read_csv, write_csv
from leaveout.fingerprints import all_code, content_hash, fingerprint
from leaveout.reporting.layout import Layout
from leaveout.runner.provenance import environment, write_provenance
from leaveout.runner.stages import Files, Step, write_record
from leaveout.study.audit import exact_verdict
from leaveout.study.from_yaml import read_yaml
from leaveout.study.report import write_examples_report

EXAMPLES_STAGE = "audit_examples"
_FILES = Layout(Path())
EXAMPLES_OUTPUTS = {"csv": _FILES.audit, "html": _FILES.report, "provenance": _FILES.provenance}
_COLUMNS = ("source", "data", "group", "statistic", "quantity", "published", "value", "verdict")

Groups = dict[str, dict[str, list[float]]]
"""The columns of each group of a data set. A data set without groups has one, whose key is the empty string."""


def examples_step(config: Path, layout: Layout) -> Step:
    """Return the step that audits the worked examples. `config` is the folder that holds them."""
    parts = [all_code(), content_hash(config / f"{EXAMPLES}.yaml"), content_hash(config / "data")]
    return Step(EXAMPLES_STAGE, "", fingerprint(parts), (), layout, EXAMPLES_OUTPUTS)


def audit_examples(step: Step, config: Path, outputs: Files) -> None:
    examples = read_yaml(config / f"{EXAMPLES}.yaml").spelled["examples"]
    rows = [row for example in examples for row in _audit(example, config / "data")]
    write_csv(outputs["csv"], [_COLUMNS, *rows])
    provenance = environment(config)
    write_provenance(outputs["provenance"], provenance)
    write_examples_report(outputs["csv"], provenance, outputs["html"])
    write_record(step, outputs)


def _audit(example: dict[str, Any], data: Path) -> Iterator[list[object]]:
    groups = _read_groups(data / f"{example['data']}.csv", example.get("by", ""))
    group = example.get("group", "")
    statistic = example["statistic"]
    for quantity, printed in example["printed"].items():
        values = np.ravel(_compute(quantity, statistic, groups, group)).tolist()
        texts = printed if isinstance(printed, list) else [printed]
        for name, text, value in zip(_names(quantity, len(texts)), texts, values, strict=True):
            yield [example["source"], example["data"], group, statistic, name, text, value, exact_verdict(value, text)]


def _read_groups(path: Path, by: str) -> Groups:
    groups: Groups = {}
    for row in read_csv(path):
        columns = groups.setdefault(row.pop(by, ""), {})
        for name, text in row.items():
            columns.setdefault(name, []).append(float(text))
    return groups


def _names(quantity: str, count: int) -> list[str]:
    """Return a name for each of a quantity's `count` numbers, such as an interval's low and high."""
    if count == 1:
        return [quantity]
    parts = ["low", "high"] if "interval" in quantity else range(1, count + 1)
    return [f"{quantity} {part}" for part in parts]


def _compute(quantity: str, statistic: str, groups: Groups, group: str) -> Any:
    match quantity.split():
        case ["f"]:
            return lo.equality_test(groups, statistic, pooled=True).statistic
        case ["pvalue"]:
            return lo.equality_test(groups, statistic, pooled=True).pvalue
        case ["exact", "normal", "interval"]:
            return lo.exact_sd_interval(groups[group], "normal")
        case ["t" | "normal" as dist, "interval", "round", "estimate" | "corrected" as center]:
            return lo.jackknife(groups[group], statistic).interval(dist=dist, center=center)
    return getattr(lo.jackknife(groups[group], statistic), quantity)
