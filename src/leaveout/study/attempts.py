"""Each function's attempt: the count of how often `--again` has asked for it to be simulated afresh.

That count is part of each task's key. So one small file puts all of a function's stored replicates out of use,
wherever they are, and a run that is killed cannot leave some of them in use.
"""

from collections import Counter
from dataclasses import replace

from leaveout.files.atomic import write_text
from leaveout.files.errors import InputError
from leaveout.messages import suggest
from leaveout.simulation.tasks import MethodTask
from leaveout.study.layout import Layout, file_name
from leaveout.study.resolve import ScenarioTasks
from leaveout.study.study import LoadedStudy


def start_attempt(study: LoadedStudy, layout: Layout, name: str) -> None:
    """Have every later plan simulate a method, a setup, `generate` or `truth` afresh, with all that rests on it."""
    roles = {"generate": "generate", "truth": "truth"} | {setup: f"setup {setup}" for setup in study.setups}
    roles |= {known: f"method {method.key}" for method in study.methods for known in (method.key, method.name)}
    if name not in roles:
        raise InputError(f"{study.name} has no function {name!r} to simulate again. {suggest(name, roles)}")
    role = file_name(roles[name])
    attempt = read_attempts(layout)[role] + 1
    for folder in layout.attempts:
        write_text(folder / f"{role}.{attempt}", "")


def read_attempts(layout: Layout) -> Counter[str]:
    """Return how often each function was forgotten, by the file name of its role."""
    attempts: Counter[str] = Counter()
    for path in sorted(path for folder in layout.attempts for path in folder.glob("*.*")):
        role, _, number = path.name.rpartition(".")
        if number.isdecimal():
            attempts[role] = max(attempts[role], int(number))
    return attempts


def numbered_tasks(tasks: ScenarioTasks, attempts: Counter[str]) -> ScenarioTasks:
    """Return a scenario's tasks, each with its function's attempt."""
    for name, setup in tasks.setups.items():  # in place, since the calls that ask for a setup hold it too
        setup.task = replace(setup.task, attempt=attempts[file_name(f"setup {name}")])
    samples = replace(tasks.samples, attempt=attempts["generate"])

    def numbered(task: MethodTask) -> MethodTask:
        role = "truth" if task.is_truth else f"method {task.name}"
        return replace(task, scenario=samples, attempt=attempts[file_name(role)])

    methods = [task and numbered(task) for task in tasks.methods]
    true_tasks = {statistic: numbered(task) for statistic, task in tasks.true_tasks.items()}
    return replace(tasks, samples=samples, methods=methods, true_tasks=true_tasks)
