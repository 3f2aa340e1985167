"""design.md: the design for a paper's methods section."""

import functools

import numpy as np
import pytest
from markdown_it import MarkdownIt
from studies import edit, plan_study, run_study, write_study

import leaveout as lo
from leaveout.runner.jobs import usual_files, usual_jobs
from leaveout.runner.render import stored_plan
from leaveout.runner.stages import STAGES, stale_steps, steps_of

CODE = '''
def table():
    """A table of weights."""
    return 1

def draw(rng, n, weights):
    """Normal samples.

    They have a mean of 0.
    """
    return rng.normal(size=n)

def true_mean():
    """The population's mean."""
    return 0

def mean(data):
    """The sample mean."""
    return data.mean()
'''
STUDY = """
title: Means
aims: To compare means.
replicates: 10
grid: {n: [5, 9]}
setup: {weights: f.py:table}
generate: f.py:draw
truth: f.py:true_mean
methods: {plain: f.py:mean, again: {use: f.py:mean, fallback: plain}}
summaries: [bias]
"""


def design_of(plan):
    """Make design.md alone, as drawing the figures is slow."""
    (job,) = (job for step, job in usual_jobs(plan) if step.stage == "design")
    STAGES["design"].function(job)
    return job.outputs["md"].read_text(encoding="utf-8")


def sections(text):
    return dict(section.split("\n", 1) for section in text.split("\n## ")[1:])


def test_each_docstring_stands_under_its_heading_of_ademp(tmp_path):
    file = write_study(tmp_path, STUDY, CODE)
    text = design_of(run_study(file))
    found = sections(text)
    assert list(found) == ["Aims", "Data", "Estimands", "Methods", "Performance", "Software"]
    assert "To compare means." in found["Aims"]
    assert "> Normal samples.\n>\n> They have a mean of 0.\n" in found["Data"]
    assert "> A table of weights." in found["Data"]
    assert "- n: 5 and 9" in found["Data"]
    assert "> The population's mean." in found["Estimands"]
    assert found["Methods"].count("> The sample mean.") == 1
    assert "takes the results of plain" in found["Methods"]
    assert "- bias: `mean(estimate - truth)`" in found["Performance"]
    assert f"numpy {np.__version__}" in found["Software"]

    (tmp_path / "f.py").unlink()
    assert design_of(stored_plan(file, tmp_path / "results")[0]) == text


def test_an_edited_docstring_makes_the_design_and_the_report_again(tmp_path):
    file = write_study(tmp_path, STUDY, CODE)
    run_study(file, until="report")
    edit(tmp_path / "f.py", "The sample mean.", "The average.")
    assert stale_steps(steps_of(plan_study(file)).values(), usual_files) == ["design", "report"]


def test_the_users_text_stays_text(tmp_path):
    lines = ["# a *b* <script>x</script> #", "===", "- [a](b) ![c](d) `e`", "    f &amp; g", "1. h | i", "---", "```"]
    code = f"def mean(data, label):\n    {chr(10).join(lines)!r}\n    return data.mean()"
    text = f"""
    title: "{lines[0]}"
    aims: "{"%n".join(lines).replace("%n", chr(92) + "n")}"
    replicates: 10
    constants: {{population: norm, n: 3}}
    methods: {{"> _m_": {{use: f.py:mean, label: "**<b>"}}}}
    summaries: [empirical_se]
    """
    blocks = MarkdownIt().enable("table").parse(design_of(run_study(write_study(tmp_path, text, code))))
    inline = [token for block in blocks for token in block.children or []]
    assert {token.type for token in inline} == {"text", "softbreak", "code_inline"}
    assert {block.tag for block in blocks} == {"", "h1", "h2", "p", "ul", "li", "blockquote"}
    shown = [token.content for token in inline]
    assert [shown.count(line.strip()) for line in lines] == [3, 2, 2, 2, 2, 2, 2]
    assert "> _m_: f.py:mean; label = **<b>" in "".join(shown)


def test_formulas_and_numbered_statistics_read_well_as_plain_text(tmp_path):
    text = """
    aims: Is p < 0.05 & q > 0?
    replicates: 10
    constants: {population: norm, n: 20}
    methods: {raw: {use: f.py:raw, only: n > 2}}
    summaries: {small: "mean(`<b>x</b>` < 0 and 2 * estimate * 3 > 0)"}
    """
    code = "def raw(data): return {'estimate': data, '<b>x</b>': data}"
    page = design_of(run_study(write_study(tmp_path, text, code)))
    assert "Is p < 0.05 & q > 0?" in page
    assert "- statistics: 1 to 20\n" in page
    assert "- raw: `f.py:raw`; only where `n > 2`\n" in page
    assert page.endswith(".\n")
    assert "<code>mean(`&lt;b&gt;x&lt;/b&gt;` &lt; 0 and 2 * estimate * 3 &gt; 0)</code>" in MarkdownIt().render(page)


@pytest.mark.tools
def test_the_comments_above_a_function_in_r_are_its_docstring(tmp_path):
    (tmp_path / "f.R").write_text("# Not this.\n\n#' The mean,\n#' in R.\nfit <- function(data) mean(data)\n")
    text = "replicates: 5\nconstants: {population: norm, n: 3}\nmethods: {m: f.R:fit}\nsummaries: [empirical_se]"
    assert "`f.R:fit`:\n\n> The mean,\n> in R.\n" in design_of(run_study(write_study(tmp_path, text)))


@pytest.mark.slow
def test_a_study_from_python_has_the_docstrings_of_its_callables(tmp_path, monkeypatch):
    def trimmed(data, cut):
        """The mean of the middle."""
        return np.sort(data)[cut:-cut].mean()

    monkeypatch.chdir(tmp_path)
    methods = {
        "trimmed": functools.partial(trimmed, cut=1),
        "first": lambda data: data[0],
        "last": lambda data: data[-1],
    }
    methods |= {"median": np.median, "again": np.median}
    lo.Study("s", replicates=5, constants={"population": "norm", "n": 5}, methods=methods).run(cores=1)
    found = sections((tmp_path / "results/s/design.md").read_text(encoding="utf-8"))["Methods"]
    assert "`trimmed(cut=1)`:\n\n> The mean of the middle.\n" in found
    assert "- first: an unnamed function\n- last: an unnamed function\n- median: `median`\n- again: `median`\n" in found
    assert found.endswith(f"> {np.median.__doc__.strip().splitlines()[0]}\n")
