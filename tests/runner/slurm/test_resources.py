"""`resources`, of a study and of a method, as Snakemake plans them."""

import re

import jsonschema
import pytest
from studies import ROOT, SNAKEMAKE, command, edit, plan_study, run_study, write_study

from leaveout.errors import InputError
from leaveout.runner.provenance import changed_design, function_provenance
from leaveout.study.keys import StudyKeys

STUDY = """
replicates: 5
constants: {population: norm, n: 4}
statistics: [mean]
truth: 0
methods:
  jack: jackknife
  slow: {use: f.py:slow}
"""
CODE = """
def skylake():
    return 1

def slow(data):
    return data[0]
"""


def with_resources(resources):
    return STUDY.replace("f.py:slow", f"f.py:slow, resources: {resources}")


def test_resources_enter_no_fingerprint_and_are_no_change_of_design(tmp_path):
    study = write_study(tmp_path, STUDY, CODE)
    before = run_study(study)
    edit(study, "f.py:slow", "f.py:slow, resources: {constraint: skylake, runtime: 9}")
    edit(study, "jack: jackknife", "jack: {use: jackknife, resources: {gpu: 1}}")
    edit(study, "truth: 0", "truth: 0\nresources: {slurm_account: 1234}")
    after = plan_study(study)
    assert after.study.methods[1].resources.runtime == 9
    assert after.fingerprint == before.fingerprint
    assert list(after.tasks_by_key) == list(before.tasks_by_key)
    provenance = function_provenance(before.study) | {"study": {"text": before.study.text, "replicates": 5}}
    assert list(changed_design(after.study.text, 5, provenance)) == []


@pytest.mark.parametrize(
    ("resources", "message"),
    [
        ("{partition: short}", r"no key 'methods\.slow\.resources\.partition'.*slurm_partition"),
        ("{mem_mb: 4G}", r"methods\.slow\.resources\.mem_mb must be a whole number"),
        ("{runtime: 0}", "runtime must be greater than or equal to 1"),
        ('{slurm_extra: "--mail-user \'me"}', "slurm_extra must be flags whose quotes are all closed"),
        ('{gres: "gpu:1\\n"}', "gres must be one word"),
        ("8000", "resources must be a mapping"),
    ],
)
def test_bad_resources_are_refused_at_their_line(tmp_path, resources, message):
    with pytest.raises(InputError, match=rf"study\.yaml\D+7\b.*{message}"):
        plan_study(write_study(tmp_path, with_resources(resources), CODE))


def test_the_schema_knows_a_methods_resources():
    editor = jsonschema.Draft202012Validator(StudyKeys.model_json_schema())
    assert editor.is_valid({"replicates": 1, "methods": {"m": {"use": "jackknife", "resources": {"gpu": 1}}}})
    assert not editor.is_valid({"replicates": 1, "methods": {"m": {"use": "jackknife", "resources": {"gpus": 1}}}})


@pytest.mark.slow
def test_a_method_goes_before_the_study_and_that_before_the_profile(tmp_path):
    text = with_resources("{mem_mb: 9000, slurm_partition: gpus, gpu: 1, constraint: null}")
    write_study(tmp_path, text + "resources: {runtime: 7, mem_mb: 3000, constraint: skylake, qos: low}", CODE)
    defaults = ["--default-resources", "slurm_partition=short", "qos=high", "cpus_per_task=attempt+1"]
    flags = ["-n", "--profile", ROOT / "profiles/slurm", "--config", "studies=[study.yaml]"]
    printed = command(tmp_path, *flags, *defaults, program=SNAKEMAKE).stdout

    def asked(output):
        (line,) = re.findall(rf"output: \S*{output}.*\n(?:    .*\n)*?    resources: (.*)", printed)
        return set(line.split(", "))

    everywhere = {"runtime=7", "qos=low", "cpus_per_task=2"}
    assert asked("estimates/slow") >= everywhere | {"mem_mb=9000", "slurm_partition=gpus", "gpu=1"}
    assert "constraint=skylake" not in asked("estimates/slow")
    for output in ["estimates/jack", r"replicates\.parquet"]:
        assert asked(output) >= everywhere | {"mem_mb=3000", "slurm_partition=short", "constraint=skylake"}
        assert "gpu=1" not in asked(output)
