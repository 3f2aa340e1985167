"""Cells made by hand, studies run to their end, and the programs that turn what we write into pages."""

import os
import subprocess
from itertools import product

import numpy as np
from studies import run_study

from leaveout.reporting.cells import Cell
from leaveout.reporting.stored import Results

AWKWARD = ["50% & <b>_x$", "a|b", "../x", "=1+1", "$x^2$ \\b{c} #~", "[1]*", "σ² ≤ é"]


def crossed(**levels):
    """Cells for every combination of the levels, with values that all differ; and their dimensions."""
    levels = {"method": ["m"], "summary": ["bias"]} | levels
    names = sorted(levels, key=lambda name: {"statistic": 1, "method": 2, "summary": 3}.get(name, 0))
    dimensions = {name: [str(label) for label in levels[name]] for name in names}
    rng = np.random.default_rng(0)
    labels = [dict(zip(dimensions, key, strict=True)) for key in product(*dimensions.values())]
    return [Cell(own, rng.uniform(0.1, 1), rng.uniform(0.002, 0.007), 1000, 0) for own in labels], dimensions


def with_option():
    """The bootstrap varies B, and the jackknife has no such option."""
    cells, dimensions = crossed(n=[10, 20], B=["", 100, 400], method=["jackknife", "bootstrap"])
    cells = [cell for cell in cells if (cell.labels["B"] == "") == (cell.labels["method"] == "jackknife")]
    return cells, dimensions | {"B": ["100", "400"]}


def rendered(path, replicates=None, results=None):
    """Run a study to its report. Gives the study and its results."""
    plan = run_study(path, replicates, results, until="report")
    stored = Results.in_folder(plan.layout.folder)
    stored.layout = plan.layout
    return plan.study, stored


def pdflatex(folder, *arguments):
    """The log, with its lines unbroken."""
    command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", *arguments]
    environment = os.environ | {"max_print_line": "10000"}
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, timeout=300, check=False)
    return run.stdout.decode(errors="replace")


def compile_body(folder, body, preamble=r"\usepackage[T1]{fontenc}", options=""):
    head = rf"\documentclass[{options}]{{article}}\usepackage{{lmodern,booktabs,graphicx}}{preamble}"
    (folder / "paper.tex").write_text(f"{head}\n\\begin{{document}}\n{body}\n\\end{{document}}\n", encoding="utf-8")
    return pdflatex(folder, "paper")


def complaints(log):
    signs = ("Overfull", "too large", "Missing character", "undefined references")
    return [line for line in log.splitlines() if line.startswith("!") or any(sign in line for sign in signs)]


def pdf_text(path):
    command = ["pdftotext", "-layout", str(path), "-"]
    return subprocess.run(command, capture_output=True, encoding="utf-8", check=True).stdout
