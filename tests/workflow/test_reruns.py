"""The real workflow: what runs again after an edit, and that nothing is ever stale."""

import json
import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest
from studies import LEAVEOUT, SNAKEMAKE, command, edit, modified, run_study, write_study

from leaveout import load_results
from leaveout.errors import InputError

STUDY = """
replicates: 40
grid: {n: [5, 8]}
constants: {population: "norm(0, 1)"}
methods: {first: f.py:first, last: f.py:last}
truth: 0
summaries: [bias]
tables: {old: {}}
shard: {replicates: 20}
"""
CODE = """
def first(data):
    print("fitting")
    return data[0]
def last(data): return data[-1]
"""


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path / "études 2", STUDY, CODE, name="my étude")


def run(study, *flags):
    """The shards that the run wrote. Its summary must be that of a run from nothing."""
    folder = study.parent / "results" / study.stem
    before = modified(folder / "shards")
    command(study.parent, "run", study.name, *flags)
    fresh = study.parent.parent / "fresh"
    shutil.rmtree(fresh, ignore_errors=True)
    expected = run_study(study, int(flags[1]) if flags[:1] == ("--replicates",) else None, fresh).layout.summary
    assert (folder / "summary.csv").read_bytes() == expected.read_bytes()
    return sorted(path.name for path, when in modified(folder / "shards").items() if before.get(path) != when)


@pytest.mark.slow
def test_edits_rerun_what_they_touch_with_or_without_snakemakes_own_records(study):
    code = study.parent / "f.py"
    folder = study.parent / "results" / study.stem
    assert len(run(study, "--cores", "1")) == 12
    assert sorted(log.read_text() for log in folder.glob("logs/estimate/*")) == [""] * 4 + ["fitting\n" * 20] * 4

    written = modified(folder, "[!lo]*")
    assert "Nothing to do" in command(study.parent, "run", study.name).stderr
    assert modified(folder, "[!lo]*") == written

    shutil.rmtree(study.parent / ".snakemake")
    edit(code, "data[-1]", "data[-2]")
    assert [name.partition("-")[0] for name in run(study, "--cores", "2")] == ["last"] * 4

    shutil.rmtree(study.parent / ".snakemake")
    edit(code, "data[-2]", "data[-1]")
    assert run(study) == []

    assert "Removed 4 shards" in command(study.parent, "clean", study.name).stdout
    edit(study, "[bias]", "[bias, rmse]")
    edit(study, "truth: 0", "truth: 1")
    edit(study, "old:", "new:")
    assert run(study) == []
    assert {path.stem for path in folder.glob("tables/*")} == {"new", "values"}


@pytest.mark.slow
def test_the_count_goes_up_in_steps_and_down_again(study):
    run(study, "--replicates", "20")
    assert {name.split(".")[1] for name in run(study)} == {"21-40"}
    assert {name.split(".")[1] for name in run(study, "--replicates", "67")} == {"41-60", "61-67"}
    assert run(study) == []


@pytest.mark.slow
def test_shards_are_safe_to_delete(study):
    run(study)
    shutil.rmtree(study.parent / "results" / study.stem / "shards")
    assert run(study) == []
    edit(study, "[bias]", "[rmse]")
    assert run(study) == []
    edit(study, "truth: 0", "truth: 1")
    assert [name.partition("-")[0] for name in run(study)] == ["replicates"]


@pytest.mark.slow
def test_a_checkpoint_runs_the_rest_after_the_pilot(study):
    edit(study, "replicates: 40", "replicates: {min: 50, max: 5000, mcse: {bias: 0.05}}")
    edit(study, "{replicates: 20}", "{replicates: 5000}")
    assert {name.split(".")[1].partition("-")[0] for name in run(study)} == {"1", "51"}
    assert "reached in all 4 cells" in command(study.parent, "run", study.name).stdout
    shutil.rmtree(study.parent / ".snakemake")
    edit(study, "bias: 0.05", "bias: 0.5")
    assert run(study) == []


def test_plain_snakemake_runs_a_study_that_the_config_names(study):
    config = ["--config", f"studies={json.dumps([study.name])}", "replicates=10"]
    done = command(study.parent, "--cores", 2, *config, program=SNAKEMAKE)
    assert f"results/{study.stem}/report.html" in done.stdout
    assert (study.parent / "results" / "index.html").is_file()
    edit(study, "[bias]", "[bais]")
    done = command(study.parent, "--cores", 2, *config, program=SNAKEMAKE, code=2)
    assert "line 6: the summary bais" in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_dry_run_does_nothing_and_a_profile_in_the_folder_is_not_taken(study):
    (study.parent / "profiles" / "default").mkdir(parents=True)
    (study.parent / "profiles" / "default" / "config.yaml").write_text("executor: nowhere")
    done = command(study.parent, "run", study.name, "--", "-n")
    assert "rule estimate" in done.stdout + done.stderr
    assert not (study.parent / "results").exists()
    assert "--nonsense" in command(study.parent, "run", study.name, "--", "--nonsense", code=2).stderr


@pytest.mark.slow
def test_snakemake_does_not_gain_a_thread_for_each_job(study):
    edit(study, "{replicates: 20}", "{replicates: 1}")
    counts = []
    with subprocess.Popen([*LEAVEOUT, "run", study.name, "--cores", "2"], cwd=study.parent) as run:
        while run.poll() is None:
            counts.append(len(list(Path(f"/proc/{run.pid}/task").iterdir())))
            time.sleep(0.1)
    assert run.returncode == 0
    assert len(list(study.parent.glob("results/*/shards/*/*"))) == 240
    assert max(counts) < 30 + 4 * os.cpu_count()


@pytest.mark.slow
def test_a_result_asked_for_by_its_path_waits_for_a_new_pilot(study):
    edit(study, "replicates: 40", "replicates: {min: 20, max: 40, mcse: {bias: 0.05}}")
    run(study)
    edit(study.parent / "f.py", "data[-1]", "data[-1] + 5")
    summary = f"results/{study.stem}/summary.csv"
    config = ["--config", f"studies={json.dumps([study.name])}"]
    command(study.parent, "--cores", 2, summary, *config, program=SNAKEMAKE)
    fresh = run_study(study, results=study.parent / "fresh").layout.summary
    assert (study.parent / summary).read_bytes() == fresh.read_bytes()
    done = command(study.parent, "-n", f"results/{study.stem}/tables/odd.md", *config, program=SNAKEMAKE, code=2)
    assert "Did you mean 'table.old'" in done.stderr


@pytest.mark.slow
def test_flags_that_stop_short_show_no_old_table(study):
    run(study)
    edit(study.parent / "f.py", "data[-1]", "data[-2]")
    for flags in (["--omit-from", "collect"], ["--until", "estimate"]):
        done = command(study.parent, "run", study.name, "--", *flags)
        assert "Not up to date" in done.stderr
        assert "bias" not in done.stdout


@pytest.mark.parametrize("content", ["", "junk", "20,20\n", "1,1\n1,1\n"])
def test_damaged_counts_and_summaries_are_named(study, content):
    edit(study, "replicates: 40", "replicates: {min: 20, max: 40, mcse: {bias: 0.05}}")
    plan = run_study(study)
    plan.counts_file.write_text(content)
    with pytest.raises(InputError, match=r"damaged\. Delete it"):
        plan.counts()
    plan.layout.summary.write_text(plan.layout.summary.read_text()[:-9])
    with pytest.raises(InputError, match=r"summary\.csv: this is cut short"):
        load_results(plan.layout.folder)
