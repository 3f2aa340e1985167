"""leaveout replaces only what it wrote."""

import json
import re
import shutil
from contextlib import closing
from pathlib import Path

import pytest
from studies import ROOT, SNAKEMAKE, command, edit, modified, run_study, write_study

from leaveout.errors import InputError
from leaveout.runner import jobs
from leaveout.runner.render import render_study
from leaveout.runner.run import Run
from leaveout.runner.snakemake_runner import RunSettings, run_studies
from leaveout.runner.studies import Studies

STUDY = "replicates: 5\nconstants: {population: norm, n: 4}\nstatistics: [mean]\ntruth: 0\nmethods: {jack: jackknife}\n"
RESULTS = Path("results")
FOLDER = RESULTS / "study"


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return write_study(Path(), STUDY)


def write_own(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("mine")
    return path


def claim(study):
    """What a run does before its first job."""
    with closing(Run(Studies({"studies": [str(study)]}))) as run:
        (name,) = run.studies.default
        run.require_own_results(name, run.steps(name).values())
        run.claim(name)


def test_every_file_of_a_finished_run_would_have_been_refused(study):
    made = run_study(study, results=Path("elsewhere"), until="report").layout.folder
    names = [path.relative_to(made) for path in modified(made) if "shards" not in path.parts]
    assert len(names) > 15
    for path in [RESULTS / "index.html", FOLDER / "logs/report.log", *(FOLDER / name for name in names)]:
        write_own(path)
        with pytest.raises(InputError, match=re.escape(f"no record of writing {path}. Move")):
            run_studies([str(study)], RESULTS, RunSettings(cores=1))
        assert list(modified(RESULTS)) == [path]
        assert path.read_text() == "mine"
        shutil.rmtree(RESULTS)


def test_render_keeps_a_users_files_and_knows_its_own(study):
    own = [write_own(FOLDER / "audit.csv"), write_own(FOLDER / "tables/mine.tex")]
    run_study(study, until="report")
    edit(study, "truth: 0", "truth: 0\ntables: {mine: {}}")
    with pytest.raises(InputError, match=r"no record of writing results/study/tables/mine\.tex"):
        render_study(study, RESULTS)
    edit(study, "mine", "new")
    render_study(study, RESULTS)
    assert (RESULTS / "index.html").is_file()
    claim(study)
    assert [path.read_text() for path in own] == ["mine", "mine"]


def test_a_result_whose_run_was_killed_before_its_record_is_known(study, monkeypatch):
    def write_record(step, files):
        raise KeyboardInterrupt

    plan = run_study(study, until="collect")
    monkeypatch.setattr(jobs, "write_record", write_record)
    step, job = list(jobs.usual_jobs(plan))[1]
    with pytest.raises(KeyboardInterrupt):
        jobs.make(step, job)
    assert plan.layout.summary.is_file()
    claim(study)


@pytest.mark.parametrize("stored", ["format1", "format2"])
def test_stored_results_without_records_are_known(study, stored):
    shutil.copytree(ROOT / "tests/stored" / stored, FOLDER)
    for code in FOLDER.glob("*.py"):
        shutil.copy(code, ".")
    study.write_text(json.loads((FOLDER / "provenance.json").read_text())["study"]["text"])
    claim(study)
    (FOLDER / "provenance.json").unlink()  # as when a run is killed during its report
    claim(study)


def test_a_namesake_is_refused_while_the_first_file_exists():
    first, second = (write_study(Path(name), STUDY) for name in "ab")
    claim(first)
    run_study(first, results=RESULTS, until="report")
    claim(first.absolute())
    before = modified(FOLDER / "shards") | modified(FOLDER, "*.csv")
    with closing(Run(Studies({"studies": [str(second)], "replicates": 1}))) as run:
        for verb in (claim, lambda file: render_study(file, RESULTS), lambda file: run.remove_unused_shards("study")):
            with pytest.raises(InputError, match=r"results of a/study\.yaml.* give b/study\.yaml another name"):
                verb(second)
    assert before.items() <= modified(FOLDER).items()
    first.unlink()
    claim(second)


def test_a_copy_of_a_project_is_no_namesake(study, tmp_path_factory, monkeypatch):
    claim(study.absolute())
    monkeypatch.chdir(shutil.copytree(".", tmp_path_factory.mktemp("copy"), dirs_exist_ok=True))
    claim(study)


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["--forceall", "--delete-all-output"])
def test_plain_snakemake_keeps_a_users_file(tmp_path, flag):
    own = write_own(FOLDER / "summary.csv")
    done = command(tmp_path, "--cores", 1, flag, "--config", "studies=[study.yaml]", program=SNAKEMAKE, code=2)
    assert f"no record of writing {own}" in done.stderr
    assert own.read_text() == "mine"


def test_a_study_in_the_working_folders_config_comes_before_the_bundled_one(tmp_path):
    own = write_study(tmp_path / "config/studies", STUDY, name="boos_ftest")
    assert Studies({"studies": ["boos_ftest"]}).path("boos_ftest") == own
    assert Studies({"studies": ["study.yaml"]}).path("boos_ftest") == own  # as a target
    assert Studies({}).path("boos_variance") == ROOT / "config/studies/boos_variance.yaml"
