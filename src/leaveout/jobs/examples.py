"""The papers' worked examples, computed with the library and checked against print."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import leaveout as lo
from leaveout.files.atomic import write_text
from leaveout.files.safe_csv import read_csv, write_csv
from leaveout.jobs.provenance import environment
from leaveout.render.report import write_examples_report
from leaveout.study.layout import Layout
from leaveout.study.yaml import read_source
from leaveout.summaries.audit import exact_verdict

COLUMNS = ("source", "data", "group", "statistic", "quantity", "published", "value", "verdict")


def examples(listing: Path, layout: Layout) -> None:
    rows = [row for example in read_source(listing).spelled["examples"] for row in _audit(example, listing.parent)]
    write_csv(layout.audit, [COLUMNS, *rows])
    provenance = environment(listing.parent)
    write_text(layout.provenance, json.dumps(provenance, indent=2) + "\n")
    write_examples_report(layout.audit, provenance, layout.report)


def _audit(example: dict[str, Any], folder: Path) -> Iterator[list[object]]:
    groups: dict[str, dict[str, list[float]]] = {}
    for row in read_csv(folder / "data" / f"{example['data']}.csv"):
        columns = groups.setdefault(row.pop(example.get("by", ""), ""), {})
        for name, text in row.items():
            columns.setdefault(name, []).append(float(text))
    group, statistic = example.get("group", ""), example["statistic"]
    for quantity, printed in example["printed"].items():
        values = np.ravel(_compute(quantity, statistic, groups, group)).tolist()
        texts = printed if isinstance(printed, list) else [printed]
        parts = [""] if len(texts) == 1 else ["low", "high"] if "interval" in quantity else range(1, len(texts) + 1)
        for part, text, value in zip(parts, texts, values, strict=True):
            labels = [example["source"], example["data"], group, statistic, f"{quantity} {part}".strip()]
            yield [*labels, text, value, exact_verdict(value, text)]


def _compute(quantity: str, statistic: str, groups: dict[str, dict[str, list[float]]], group: str) -> Any:
    match quantity.split():
        case ["f"]:
            return lo.equality_test(groups, statistic).statistic
        case ["pvalue"]:
            return lo.equality_test(groups, statistic).pvalue
        case ["exact", "normal", "interval"]:
            return lo.exact_sd_interval(groups[group], "normal")
        case ["t" | "normal" as dist, "interval", "round", "estimate" | "corrected" as center]:
            return lo.jackknife(groups[group], statistic).interval(dist=dist, center=center)
    return getattr(lo.jackknife(groups[group], statistic), quantity)
