"""What each method gave over a whole study, from the shards' notes. This checks every shard before any is used."""

from collections.abc import Iterable

from leaveout.files.parquet import DamagedFile
from leaveout.messages import suggest
from leaveout.simulation.shards import open_shard
from leaveout.study.names import clashes, refuse_clashes
from leaveout.study.plan import Counts, Plan
from leaveout.study.study import Method, Study

Columns = dict[str, list[str]]
"""A method's columns, by statistic."""
_Given = tuple[int, str, tuple[str, ...]]
"""A method's position, with a statistic and its columns."""


def named(study: Study, method: Method, statistics: Iterable[str]) -> dict[str, str]:
    """The name that each of a method's results goes by, less those that the study does not ask of it."""
    only = study.spec.methods[method.name].statistics
    names = {own: own or (method.statistics[0] if len(method.statistics) == 1 else "") for own in statistics}
    return {own: name for own, name in names.items() if not (only and name and name not in only)}


def survey(plan: Plan, counts: Counts) -> list[Columns]:
    """One for each method."""
    study = plan.study
    given: list[Columns] = [{} for _ in study.methods]
    for index, statistic, columns in _notes(plan, counts):
        if statistic or columns:
            given[index][statistic] = list(dict.fromkeys([*given[index].get(statistic, []), *columns]))
    everything = list(dict.fromkeys(name for own in given for columns in own.values() for name in columns))
    found = []
    for method, own in zip(study.methods, given, strict=True):
        _check(study, method, own)
        # What never succeeded might have given anything, and its failures must show in every table.
        found.append({name: own.get(key) or everything for key, name in named(study, method, own or [""]).items()})
    return found


def _notes(plan: Plan, counts: Counts) -> list[_Given]:
    """In the order in which the scenarios and replicates first give them, which the shards' sizes do not change."""
    damaged, first = [], dict[_Given, tuple[int, int, int]]()
    for pack in plan.packs:
        for index, (work, count) in enumerate(zip(pack.methods, pack.most(counts), strict=True)):
            for shard in plan.split(work, int(count)):
                try:
                    scenarios = open_shard(shard, plan.layout.shards).notes["scenarios"]
                except DamagedFile as error:
                    damaged.append(error)
                    continue
                for scenario, notes in zip(pack.scenarios, scenarios, strict=True):
                    for statistic, (row_group, columns) in notes["statistics"].items():
                        given, place = (index, statistic, tuple(columns)), (scenario, shard.first, row_group)
                        first[given] = min(first.get(given, place), place)
    if damaged:
        raise ExceptionGroup("damaged shards", damaged)
    return sorted(first, key=first.__getitem__)


def _check(study: Study, method: Method, given: Columns) -> None:
    columns = (name for own in given.values() for name in own)
    refuse_clashes(columns, clashes(study.source, study.spec, method.name))
    if given and "" not in given:
        for name in set(study.spec.methods[method.name].statistics or []) - given.keys():
            message = f"{method.name} gives no statistic {name!r}. {suggest(name, given)}"
            raise study.source.error(("methods", method.name, "statistics"), message)
    if len(set(names := named(study, method, given).values())) < len(names):
        message = f"{method.name} returns plain columns for some replicates and statistics for others. Keep to one."
        raise study.source.error(("methods", method.name), message)
