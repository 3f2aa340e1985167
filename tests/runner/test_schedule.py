"""Jobs size themselves. No test here reads a clock: each says how long its functions take."""

from collections import Counter
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from studies import edit, plan_study, run_study, write_study

from leaveout.reporting.stored import Results
from leaveout.runner import schedule as schedule_module
from leaveout.runner.jobs import simulate
from leaveout.runner.schedule import Schedule, ShardFiles
from leaveout.simulation.finished import Finished
from leaveout.simulation.functions.modules import forgetting, isolated
from leaveout.simulation.tasks import Part, Shard
from leaveout.study.keys import ShardKeys
from leaveout.study.sharding import USUAL_MINUTES, Forecast, Machine, Timing, cut_as_given, cut_evenly

STUDY = """
replicates: 100
grid: {n: [3]}
generate: f.py:draw
methods: {m: f.py:m}
truth: 0
summaries: [bias]
"""
CODE = """
import warnings
def draw(rng, n): return rng.normal(size=n)
def m(data, rng): return data[0] + rng.random()
def noisy(data):
    if data[0] > 1:
        warnings.warn("large")
    return data[0]
"""
LAPTOP = Machine(2)
CLUSTER = Machine(200, is_cluster=True)


@pytest.fixture
def scheduled(monkeypatch):
    """Plans a study's jobs as if a replicate of each method took `seconds(n)`."""

    def plan_jobs(study, machine, seconds, sample_bytes=0):
        def forecast(parts, _):
            if parts[0].method is None:
                return Forecast([Timing(part.scenario.labels, 1e-5, sample_bytes) for part in parts[:24]])
            return Forecast([Timing(part.scenario.labels, seconds(part.scenario.factors["n"])) for part in parts[:24]])

        monkeypatch.setattr(Forecast, "from_shards", forecast)
        plan = plan_study(study)
        schedule = Schedule(plan, ShardFiles.usual(plan.layout), machine, is_timed=True)
        awaited = schedule.plan_jobs(plan, plan.counts())
        return plan, schedule, awaited

    return plan_jobs


def shards_of(schedule):
    return [schedule.shard(key) for key in schedule.keys]


def method_counts(schedule):
    return [sum(part.count for part in shard.parts) for shard in shards_of(schedule) if shard.method]


def run_jobs(plan, schedule, keys):
    with isolated():
        for key in keys:
            shard = schedule.shard(key)
            with forgetting():
                simulate(shard, schedule.needs(key), ShardFiles.usual(plan.layout).of(shard))
            schedule.delete_read_samples(key)


def replicates_in(parts):
    return Counter((part.task.key, replicate) for part in parts for replicate in range(part.first, part.last + 1))


@pytest.fixture(scope="module")
def tasks(tmp_path_factory):
    study = write_study(tmp_path_factory.mktemp("tasks"), STUDY.replace("[3]", "[3, 4, 5, 6]"), CODE)
    return [tasks.samples for tasks in plan_study(study).tasks]


RANGES = st.lists(st.tuples(st.integers(1, 300), st.integers(0, 300)), min_size=1, max_size=4)


@given(ranges=RANGES, size=st.floats(1e-4, 3), block=st.sampled_from([1, 7, 100]))
def test_every_cut_has_each_replicate_once(tasks, ranges, size, block):
    parts = [Part(task, first, first + more) for task, (first, more) in zip(tasks, ranges, strict=False)]
    given_size = ShardKeys(replicates=block, scenarios=2)
    for cuts in cut_evenly(parts, lambda part: size * part.count, block), cut_as_given(parts, given_size):
        assert replicates_in(part for cut in cuts for part in cut) == replicates_in(parts)


@given(stored=RANGES, wanted=RANGES)
def test_what_is_left_is_what_no_shard_has(tasks, stored, wanted):
    finished = Finished([])
    parts = [Part(tasks[0], first, first + more) for first, more in stored]
    for number, part in enumerate(parts):
        finished.expect(Shard([part]), number)
    for first, more in wanted:
        part = Part(tasks[0], first, first + more)
        left = replicates_in([part]).keys() - replicates_in(parts).keys()
        assert replicates_in(finished.gaps([part])) == Counter(left)
        assert replicates_in(finished.stored_ranges(part) + finished.gaps([part])) == replicates_in([part])


@pytest.mark.slow
def test_many_quick_scenarios_make_few_jobs_on_a_cluster(tmp_path, scheduled):
    text = STUDY.replace("[3]", str(list(range(1, 2001)))).replace("replicates: 100", "replicates: 1000")
    _, schedule, _ = scheduled(write_study(tmp_path, text, CODE), CLUSTER, lambda n: 1e-3)
    assert sum(method_counts(schedule)) == 2000 * 1000
    assert len(schedule.keys) < 20


def test_a_slow_method_in_one_scenario_is_shared_between_the_cores(tmp_path, scheduled):
    _, schedule, _ = scheduled(write_study(tmp_path, STUDY, CODE), LAPTOP, lambda n: 1)
    assert method_counts(schedule) == [4] * 25


def test_jobs_on_a_cluster_take_ten_minutes_in_every_scenario_and_have_room(tmp_path, scheduled):
    text = STUDY.replace("[3]", "[1, 10]").replace("replicates: 100", "replicates: 60000")
    _, schedule, _ = scheduled(write_study(tmp_path, text, CODE), CLUSTER, lambda n: n)
    shards = [shard for shard in shards_of(schedule) if shard.method]
    seconds = [sum(part.count * part.scenario.factors["n"] for part in shard.parts) for shard in shards]
    assert seconds == [600] * 1100
    assert {shard.minutes for shard in shards} == {50}


def test_a_level_that_was_not_timed_gets_the_usual_time_limit(tmp_path, scheduled):
    study = write_study(tmp_path, STUDY.replace("[3]", str(list(range(1, 26)))), CODE)
    _, schedule, _ = scheduled(study, CLUSTER, lambda n: 1)
    *timed, untimed = [shard.minutes for shard in shards_of(schedule) if shard.method]
    assert max(timed) < untimed == USUAL_MINUTES


def test_a_level_between_timed_ones_gets_the_time_limit_of_the_slowest(tasks):
    forecast = Forecast([Timing({"n": "3"}, 1), Timing({"n": "5"}, 6)])
    three, four, five, six = [forecast.minutes([Part(task, 1, 30)]) for task in tasks]
    assert (three, four, five, six) == (10 + 2, 10 + 12, 10 + 12, USUAL_MINUTES)


def test_a_job_holds_no_more_results_than_fit_its_memory(tmp_path, monkeypatch):
    code = CODE + "def wide(data): return {f'c{j}': j for j in range(100)}"
    text = STUDY.replace("replicates: 100", "replicates: 1000000").replace("f.py:m", "f.py:wide")
    plan = plan_study(write_study(tmp_path, text.replace("summaries: [bias]", "summaries: [{a: mean(c1)}]"), code))
    schedule = Schedule(plan, ShardFiles.usual(plan.layout), CLUSTER, is_timed=True)
    schedule.plan_jobs(plan, plan.counts())
    run_jobs(plan, schedule, schedule.keys)
    measured = Forecast.from_shards

    def quick(parts, finished):
        return Forecast([timing._replace(seconds=1e-6) for timing in measured(parts, finished).timings])

    monkeypatch.setattr(Forecast, "from_shards", quick)
    schedule.plan_jobs(plan, plan.counts())
    assert method_counts(schedule)[1:] == pytest.approx([250_000] * 4, abs=1)  # of 800 bytes each


def test_jobs_fit_a_time_limit_that_is_given(tmp_path, scheduled):
    study = write_study(tmp_path, STUDY + "resources: {runtime: 2}", CODE)
    _, schedule, _ = scheduled(study, CLUSTER, lambda n: 3)
    assert method_counts(schedule) == [10] * 10


def test_a_given_shard_holds_without_timing(tmp_path, scheduled):
    study = write_study(tmp_path, STUDY + "shard: {replicates: 40}", CODE)
    _, schedule, _ = scheduled(study, LAPTOP, lambda n: pytest.fail("it was timed"))
    assert method_counts(schedule) == [40, 40, 20]


@pytest.mark.parametrize(("machine", "first_counts"), [(LAPTOP, [12]), (Machine(8), [6] * 4), (CLUSTER, [2] * 4)])
def test_the_first_jobs_time_a_function_and_their_replicates_count(tmp_path, machine, first_counts):
    plan = plan_study(write_study(tmp_path, STUDY.replace("[3]", str(list(range(1, 13)))), CODE))
    schedule = Schedule(plan, ShardFiles.usual(plan.layout), machine, is_timed=True)
    assert not schedule.plan_jobs(plan, plan.counts()).is_final
    assert method_counts(schedule) == first_counts
    assert all(shard.parts[0].first == 1 for shard in shards_of(schedule))
    run_jobs(plan, schedule, schedule.keys)
    assert schedule.plan_jobs(plan, plan.counts()).is_final
    done = replicates_in(part for shard in shards_of(schedule) for part in shard.parts)
    assert list(done.values()) == [1] * 2 * 1200  # the samples and the estimates


def test_a_function_with_shards_needs_no_first_jobs(tmp_path):
    study = write_study(tmp_path, STUDY, CODE)
    run_study(study, 10)
    plan = plan_study(study)
    schedule = Schedule(plan, ShardFiles.usual(plan.layout), CLUSTER, is_timed=True)
    assert schedule.plan_jobs(plan, plan.counts()).is_final
    assert method_counts(schedule) == [90]


def test_a_slow_first_call_is_not_taken_for_the_time_of_every_replicate(tasks):
    class Shards:
        def stored(self, part):
            return [SimpleNamespace(count=1, notes={"seconds": seconds, "n_bytes": 8}) for seconds in (5.25, 0.25)]

    forecast = Forecast.from_shards([Part(tasks[0], 1, 100)], Shards())
    assert (forecast.seconds([Part(tasks[0], 1, 100)]), forecast.start_seconds) == (25, 5)


@pytest.mark.parametrize("method", ["m", "noisy"])
def test_a_stopped_run_goes_on_with_other_cuts_to_the_same_bytes(tmp_path, scheduled, method):
    study = write_study(tmp_path, STUDY.replace("[3]", "[3, 4]").replace("f.py:m", f"f.py:{method}"), CODE)
    done = Counter()
    for seconds, step in [(0.3, 3), (0.11, 2), (0.7, 1)]:
        plan, schedule, _ = scheduled(study, LAPTOP, lambda n, seconds=seconds: seconds)
        estimates = [shard for shard in shards_of(schedule) if shard.method][::step]
        samples = [shard for shard in shards_of(schedule) if not shard.method]
        run_jobs(plan, schedule, [shard.key for shard in samples + estimates])
        done += replicates_in(part for shard in estimates for part in shard.parts)
    assert sorted(done.values()) == [1] * 200
    for count in (None, 37):
        resumed = run_study(study, count).layout
        fresh = run_study(study, count, tmp_path / f"fresh{count}").layout
        assert resumed.summary.read_bytes() == fresh.summary.read_bytes()
        assert Results.in_folder(resumed.folder).warnings == Results.in_folder(fresh.folder).warnings


def test_large_samples_go_once_every_method_has_read_them_and_come_back_for_an_edit(tmp_path, scheduled, monkeypatch):
    monkeypatch.setattr(schedule_module, "KEPT_BYTES", 1000)
    study = write_study(tmp_path, STUDY.replace("f.py:m}", "f.py:m, other: f.py:noisy}"), CODE)
    plan, schedule, _ = scheduled(study, LAPTOP, lambda n: 1e-5, sample_bytes=4e6)
    samples = plan.layout.shards / "samples"
    run_jobs(plan, schedule, schedule.keys[:8])
    assert len(list(samples.iterdir())) == 4
    run_jobs(plan, schedule, schedule.keys[8:10])
    assert len(list(samples.iterdir())) == 2
    run_jobs(plan, schedule, schedule.keys[10:])
    assert not list(samples.iterdir())
    assert not scheduled(study, LAPTOP, lambda n: 1e-5)[1].keys

    edit(tmp_path / "f.py", "rng.random()", "rng.normal()")
    _, schedule, _ = scheduled(study, LAPTOP, lambda n: 1e-5, sample_bytes=4e6)
    assert {shard.parts[0].who for shard in shards_of(schedule)} == {"the generator", "m"}
