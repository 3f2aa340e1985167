"""values.tex, as pdflatex reads it."""

import re

import pytest
from reporting.made import compile_body, complaints, pdf_text, pdflatex, rendered
from studies import ROOT

pytestmark = pytest.mark.tools
TYPED = {
    "50% & <b>_x$": r"50\% \& <b>\_x\$",
    "a|b": "a|b",
    "=1+1": "{=1+1}",
    r"f(1, 2) σ {x} #^^M \b": r"{f(1, 2) σ \{x\} \#\^\^M \\b}",
}


def look_up(awkward, folder, body):
    log = compile_body(folder, body, rf"\input{{{awkward[1].layout.values}}}")
    return complaints(log), pdf_text(folder / "paper.pdf").replace("−", "-")


def test_every_summary_is_found_by_its_labels_in_any_order(awkward, tmp_path):
    cells, lines = awkward[1].cells, []
    for cell in cells:
        labels = ", ".join(f"{name} = {TYPED.get(label, label)}" for name, label in reversed(cell.labels.items()))
        parts = [rf"\leaveout{part}{{awk_ward}}{{{labels}}}" for part in ("", "[mcse]", "[used]", "[failed]")]
        lines.append(f"is {' / '.join(parts)}")
    errors, text = look_up(awkward, tmp_path, "\n\n".join(lines))
    assert not errors
    for cell, line in zip(cells, re.findall(r"is (.*)", text), strict=True):
        value, mcse, used, failed = map(float, line.split("/"))
        assert value == pytest.approx(cell.value, abs=0.67 * cell.mcse)
        assert mcse == pytest.approx(cell.mcse, rel=0.34)
        assert (used, failed) == (cell.n_used, cell.n_failed)


def test_it_works_in_mathematics_and_in_captions(awkward, tmp_path):
    macro = r"\leaveout[both]{awk\_ward}{kind=50\% & <b>_x$, n=5, method=_extremes, summary=bias}"
    body = rf"\listoftables A {macro} $b = {macro}$ \begin{{table}}\caption{{{macro}}}\end{{table}}"
    look_up(awkward, tmp_path, body)
    errors, text = look_up(awkward, tmp_path, body)
    assert not errors
    numbers = re.findall(r"-?\d\.\d+ \(0\.\d+\)", text)
    assert numbers == [numbers[0]] * 4


@pytest.mark.parametrize(
    ("macro", "message"),
    [
        (r"\leaveout{other}{n=5}", "no study 'other'"),
        (r"\leaveout{awk_ward}{kind=a|b, n=7, method=point}", "has no 'n=7'"),
        (r"\leaveout{awk_ward}{kind=a|b, n=5, method=point, bias}", "has no 'bias'"),
        (r"\leaveout{awk_ward}{kind=a|b, method=point}", "2 summaries of"),
        (r"\leaveout{awk_ward}{method=point, summary=coverage}", "No summary of"),
        (r"\leaveout[se]{awk_ward}{kind=a|b, n=5, method=point}", "no [se]"),
    ],
)
def test_labels_that_fit_no_single_summary_are_an_error(awkward, tmp_path, macro, message):
    errors, text = look_up(awkward, tmp_path, f"It is {macro}")
    assert len(errors) == 1
    assert message in errors[0]
    assert "0." not in text


def test_the_example_manuscript_compiles_with_its_three_studies(tmp_path):
    rendered(ROOT / "docs" / "manuscript" / "intervals.yaml", 100, tmp_path / "out")
    for name in ("park_precision", "aguirre_coverage"):
        _, results = rendered(ROOT / "config" / "studies" / f"{name}.yaml", 100, tmp_path / "out")
    command = rf"\def\results{{out}}\input{{{ROOT / 'docs' / 'manuscript' / 'manuscript'}}}"
    pdflatex(tmp_path, command)
    assert not complaints(pdflatex(tmp_path, command))
    wanted = {"population": "exponential", "n": "10", "method": "jackknife"}
    [cell] = [cell for cell in results.cells if wanted.items() <= cell.labels.items()]
    text = " ".join(pdf_text(tmp_path / "manuscript.pdf").split())
    assert f"rate of {cell.value:.2f} in 100 replicates" in text
    assert "Table 1: Coverage of 95% intervals" in text
    assert "Bold: the best method" in text
    assert "Figure 2: Coverage as n grows. For statistic = mean. Bars:" in text
