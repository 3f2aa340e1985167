"""What each method gave over a whole study, from the shards' notes."""

from collections.abc import Iterable, Mapping

from leaveout.errors import suggest
from leaveout.simulation.estimate import refuse_clashes
from leaveout.simulation.estimates import of_method
from leaveout.simulation.finished import StoredRange
from leaveout.study.plan import Plan
from leaveout.study.study import LoadedStudy, Method

Given = dict[str, list[str]]
"""A method's columns, by statistic."""


def statistic_names(study: LoadedStudy, method: Method, returned: Iterable[str]) -> dict[str, str]:
    """Map each key that a method returned to its statistic's name, leaving out those the study does not ask of it."""
    sole_statistic = method.statistics[0] if len(method.statistics) == 1 else ""
    names = {key: key or sole_statistic for key in returned}
    # A built-in method gives only what is asked, but under the names of a model's coefficients.
    statistics = method.keys.statistics
    if isinstance(method.use, str) or not statistics:
        return names
    return {key: name for key, name in names.items() if name in ("", *statistics)}


def given_columns(plan: Plan, stored_ranges: Mapping[str, list[StoredRange]]) -> tuple[list[Given], set[str]]:
    """Return the columns of each method, and the columns that hold text. `stored_ranges` go by task key.

    Columns are in the order in which the scenarios and replicates first give them, which no cut into shards changes.
    """
    study = plan.study
    by_method: list[Given] = [{} for _ in study.methods]
    text_columns: set[str] = set()
    begun = set()
    for tasks in plan.tasks:
        for method, task in zip(study.methods, tasks.methods, strict=True):
            for stored in stored_ranges[task.key] if task else []:
                for statistic, (_, columns, texts) in of_method(stored.notes["statistics"], method.given).items():
                    begun.add(method.position)
                    text_columns.update(texts)
                    if statistic or columns:
                        names = by_method[method.position].setdefault(statistic, [])
                        names += [name for name in columns if name not in names]
    every_column = all_columns(by_method)
    renamed = []
    for method, given in zip(study.methods, by_method, strict=True):
        _check(study, method, given)
        statistics = statistic_names(study, method, given or [""])
        # What never succeeded might have given anything, and its failures must show in every table.
        renamed.append({name: given.get(key) or every_column for key, name in statistics.items()})
    # In interim results a method may not have begun. It has no columns, and the statistics that the study expects.
    named = [*study.truths, *study.null_values(study.scenarios[0])]
    expected = list(filter(None, [*(statistic for index in sorted(begun) for statistic in renamed[index]), *named]))
    for index in set(range(len(renamed))) - begun:
        method = study.methods[index]
        awaited = method.keys.statistics or expected or method.statistics
        renamed[index] = {statistic: [] for statistic in awaited or [""]}
    return renamed, text_columns


def all_columns(by_method: list[Given]) -> list[str]:
    return list(dict.fromkeys(name for given in by_method for columns in given.values() for name in columns))


def _check(study: LoadedStudy, method: Method, given: Given) -> None:
    """Refuse a method whose columns clash with the study's names, or whose statistics are not those asked of it."""
    refuse_clashes(all_columns([given]), study.clashes[method.key])
    if given and "" not in given and not isinstance(method.use, str):
        for name in set(method.keys.statistics or []) - given.keys():
            message = f"{method.name} gives no statistic {name!r}. {suggest(name, given)}"
            raise study.places.error(("methods", method.key, "statistics"), message)
    names = list(statistic_names(study, method, given).values())
    if len(set(names)) < len(names):
        message = f"{method.name} returns plain columns for some replicates and statistics for others. Keep to one."
        raise study.places.error(("methods", method.key), message)
