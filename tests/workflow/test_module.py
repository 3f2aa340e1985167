"""The workflow as a part of a user's own Snakefile."""

import json
import sys
import zipfile

import filelock
import pytest
from studies import SNAKEMAKE, command, edit, modified, run_study, write_study

pytestmark = pytest.mark.slow

STUDY = """
replicates: {min: 20, max: 40, mcse: {bias: 0.01}}
constants: {population: norm, n: 4}
methods: {m: f.py:m}
truth: 0
summaries: [bias]
"""
SNAKEFILE = """
import leaveout

module simulations:
    snakefile: leaveout.SNAKEFILE
    config: {"studies": ["study.yaml"], "journal": "mine"}
    prefix: "sims"

use rule * from simulations as sim_*
"""
PAPER = """
rule paper:
    default_target: True
    input: "{summary}", rules.sim_all.input
    output: "paper.csv"
    shell: "cp {{input[0]}} {{output}}"
"""
MOVED = """
use rule summarise from simulations as sim_summarise with:
    output: "mine/{study}.csv"

use rule collect from simulations as sim_collect with:
    resources: mem_mb=123
"""


def snakemake(folder, *flags, **options):
    return command(folder, "--cores", 2, *flags, program=[sys.executable, "-m", "snakemake"], **options)


def assert_current(study, path):
    assert path.read_bytes() == run_study(study, results=study.parent / "fresh").layout.summary.read_bytes()


@pytest.mark.parametrize(
    ("more", "summary"), [("", "sims/results/study/summary.csv"), (MOVED, "mine/study.csv")], ids=["prefix", "with"]
)
def test_a_module_is_run_rerun_and_locked(tmp_path, more, summary):
    study = write_study(tmp_path, STUDY, "def m(data): return data[0]")
    (tmp_path / "Snakefile").write_text(SNAKEFILE + more + PAPER.format(summary=summary))
    snakemake(tmp_path, "--force-use-threads")
    assert_current(study, tmp_path / "paper.csv")
    assert "study/report.html" in (tmp_path / "sims/results/index.html").read_text()
    assert not (tmp_path / "results").exists()
    assert (tmp_path / "sims/results/study/summary.csv").exists() == (not more)
    assert "Nothing to be done" in snakemake(tmp_path).stderr

    edit(tmp_path / "f.py", "data[0]", "data[1]")
    with filelock.FileLock(tmp_path / "sims/results/study/.state/lock"):
        assert "another run" in snakemake(tmp_path, code=2).stderr
    snakemake(tmp_path, "--force-use-threads")
    assert_current(study, tmp_path / "paper.csv")


def test_a_module_needs_no_flags_and_a_result_asked_for_by_its_path_is_never_stale(tmp_path):
    study = write_study(tmp_path, STUDY.replace("{min: 20, max: 40, mcse: {bias: 0.01}}", "5"), "def m(x): return 1")
    (tmp_path / "Snakefile").write_text(SNAKEFILE)
    layout = run_study(study, results=tmp_path / "sims/results", until="report").layout
    edit(study, "truth: 0", "truth: 7")
    shards = modified(layout.shards)
    snakemake(tmp_path, "sims/results/study/summary.csv")
    assert_current(study, layout.summary)
    assert modified(layout.shards) == shards
    edit(tmp_path / "f.py", "return 1", "return 2")  # each job is then a Snakemake of its own, which reads the cuts
    snakemake(tmp_path, "sims/results/study/summary.csv")
    assert_current(study, layout.summary)


def test_snakemakes_report_holds_the_tables_and_figures(tmp_path):
    write_study(tmp_path, STUDY, "def m(data): return data[0]")
    config = ["--config", f"studies={json.dumps(['study.yaml'])}"]
    command(tmp_path, "--cores", 2, *config, program=SNAKEMAKE)
    command(tmp_path, "--report", "report.zip", *config, program=SNAKEMAKE)
    with zipfile.ZipFile(tmp_path / "report.zip") as report:
        held = {report.read(name) for name in report.namelist()}
    for name in ("tables/summary.tex", "tables/summary.csv", "figures/summary.png", "figures/summary.pdf"):
        assert (tmp_path / "results/study" / name).read_bytes() in held


@pytest.mark.parametrize(
    ("rule", "directive"), [("estimate", "conda:"), ("pilot", "container:"), ("figure", "envmodules:")]
)
def test_other_software_for_our_rules_is_refused(tmp_path, rule, directive):
    write_study(tmp_path, STUDY, "def m(data): return data[0]")
    changed = f'use rule {rule} from simulations as sim_{rule} with:\n    {directive} "other"\n'
    (tmp_path / "Snakefile").write_text(SNAKEFILE + changed)
    assert f"the rule sim_{rule} has `{directive}`" in snakemake(tmp_path, "sim_all", code=2).stderr
    assert not (tmp_path / "sims").exists()


def test_a_file_where_a_moved_summary_would_have_been_is_the_users(tmp_path):
    write_study(tmp_path, STUDY, "def m(data): return data[0]")
    (tmp_path / "Snakefile").write_text(SNAKEFILE + MOVED)
    mine = tmp_path / "sims/results/study/summary.csv"
    mine.parent.mkdir(parents=True)
    mine.write_text("my own")
    snakemake(tmp_path, "mine/study.csv")
    assert mine.read_text() == "my own"


def test_a_default_storage_is_refused_at_the_start(tmp_path):
    write_study(tmp_path, STUDY, "def m(data): return data[0]")
    as_with_the_flag = 'workflow.storage_settings.default_storage_provider = "fs"'  # which would need a plugin
    (tmp_path / "Snakefile").write_text(as_with_the_flag + SNAKEFILE)
    assert "--default-storage-provider cannot hold" in snakemake(tmp_path, code=2).stderr
    assert not (tmp_path / "sims").exists()


def test_touch_changes_no_result_and_a_dry_run_is_shown(tmp_path):
    study = write_study(tmp_path, STUDY, "def m(data): return data[0]")
    (tmp_path / "Snakefile").write_text('container: "for the host"' + SNAKEFILE)
    run_study(study, results=tmp_path / "sims/results", until="report")
    before = modified(tmp_path / "sims")
    assert "Nothing to be done" in snakemake(tmp_path, "--touch", "sim_all").stderr
    assert "--touch cannot" in snakemake(tmp_path, "sim_all", "--touch", "--forceall", code=2).stderr
    edit(study, "truth: 0", "truth: 1")
    assert "--touch cannot" in snakemake(tmp_path, "sim_all", "--touch", code=2).stderr
    assert modified(tmp_path / "sims") == before
    assert "rule estimate" in command(tmp_path, "run", "study.yaml", "--", "-np").stdout
    assert not (tmp_path / "results").exists()
