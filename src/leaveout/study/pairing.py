"""Methods that read each other: in a paired summary, by a name such as `student.estimate`, or as a fallback."""

from typing import NamedTuple

from leaveout.errors import listed, suggest
from leaveout.reporting.cells import find_label
from leaveout.reporting.summaries.catalogue import Summary, end_and_level
from leaveout.study.places import Place
from leaveout.study.scenarios import Scenario
from leaveout.study.study import LoadedStudy, Method


def summary_place(study: LoadedStudy, summary: Summary) -> Place:
    listing = study.spec.summaries
    if isinstance(listing, dict):
        return ("summaries", summary.name)
    for index, item in enumerate(listing):
        if summary.name in ([item] if isinstance(item, str) else item):
            return ("summaries", index, summary.name)
    return ("summaries",)


def partners(study: LoadedStudy, summary: Summary, method: Method) -> dict[str, int]:
    """Return the other methods that the summary reads when it summarises `method`, as positions by name."""
    mentioned = {name.rpartition(".")[0] for formula in (summary, *study.per_replicate) for name in formula.names}
    if mentioned.isdisjoint(study.method_names):
        return {}
    return {name: position for name, position in all_partners(study, method).items() if name in mentioned}


def all_partners(study: LoadedStudy, method: Method) -> dict[str, int]:
    """Return the position of the method that each method name refers to in a summary of `method`."""
    positions = {name: _partner(study, name, method) for name in study.method_names}
    return {name: position for name, position in positions.items() if position is not None}


def _partner(study: LoadedStudy, name: str, method: Method) -> int | None:
    """Return the position of the one method of that name that agrees with `method` on the options that both vary."""
    matches = [
        index
        for index, other in enumerate(study.methods)
        if other.name == name and all(_is_at(method, option, label) for option, label in other.labels.items())
    ]
    return matches[0] if len(matches) == 1 else None


class CellRead(NamedTuple):
    """A formula that a summary reads, with the scenario and the method that it is of."""

    scenario: Scenario
    method: Method
    summary: Summary


def cells_read(study: LoadedStudy, summary: Summary, scenario: Scenario, method: Method) -> list[CellRead]:
    """Return a summary's own cell, and then those that it reads through `at`. There are none unless all are run."""
    cells = [CellRead(scenario, method, summary)]
    for name, call in summary.other_cells.items():
        owner = name.rpartition(".")[0]
        position = _partner(study, owner, method) if owner else study.methods.index(method)
        if position is None:
            return []
        start = study.methods[position]
        wanted = scenario.labels | start.labels | dict(call.labels)
        other_scenario = study.scenario_by_labels.get(tuple(wanted[factor] for factor in scenario.levels))
        options = {option: label for option, label in wanted.items() if option not in scenario.levels}
        other = next((other for other in study.methods if (other.name, other.labels) == (start.name, options)), None)
        more = cells_read(study, call.summary, other_scenario, other) if other_scenario and other else []
        if not more:
            return []
        cells += more
    return cells if method.runs_in(scenario) else []


def first_cells_read(study: LoadedStudy, summary: Summary, method: Method) -> list[CellRead]:
    """Return `cells_read` in the first scenario where the method can have the summary, or none if there is none."""
    return next(filter(None, (cells_read(study, summary, scenario, method) for scenario in study.scenarios)), [])


def fallbacks(study: LoadedStudy) -> dict[int, int]:
    """Map the position of each method that has a fallback to that fallback's position. Refuse a cycle."""
    fallback_of = {}
    for index, method in enumerate(study.methods):
        # Of the methods that one function gives, one may be the fallback of the others.
        if method.fallback is not None and not (method.fallback == method.name and len(method.gives) > 1):
            with study.places.blame("methods", method.key, "fallback", about=method.name):
                fallback_of[index] = _fallback(study, method.fallback, method)
    for start in fallback_of:
        chain = [start]
        while chain[-1] in fallback_of and fallback_of[chain[-1]] not in chain:
            chain.append(fallback_of[chain[-1]])
        if fallback_of.get(chain[-1]) == start:
            names = " to ".join(study.methods[index].name for index in [*chain, start])
            raise fallback_error(study, start, f"the fallbacks go round in a circle, from {names}. Take one away.")
    return fallback_of


def _fallback(study: LoadedStudy, name: str, method: Method) -> int:
    if name not in study.method_names:
        raise ValueError(f"there is no method {name!r} to fall back on. {suggest(name, study.method_names)}")
    position = _partner(study, name, method)
    if position is None:
        raise ValueError(f"the fallback {name} varies an option that this method lacks, or at other levels. Fix it.")
    for scenario in study.scenarios:
        if method.runs_in(scenario) and not study.methods[position].runs_in(scenario):
            raise ValueError(f"the fallback {name} does not run in {scenario}. Widen its `only`.")
    return position


def fallback_error(study: LoadedStudy, method: int, message: str) -> Exception:
    return study.places.error(("methods", study.methods[method].key, "fallback"), message)


def fallback_lacks(study: LoadedStudy, method: int, what: str) -> Exception:
    name = study.methods[method].name
    fallback = study.methods[method].fallback
    message = f"{fallback} cannot stand in for {name}, as it does not give {what}. Return that too, or choose another."
    return fallback_error(study, method, message)


def _is_at(method: Method, option: str, label: str) -> bool:
    return option not in method.labels or find_label(label, [method.labels[option]]) is not None


def no_method_gives(study: LoadedStudy, summary: Summary, lacking: list[str], columns: list[str]) -> Exception:
    odd_names = [name for name in study.method_names if not name.isidentifier() and name in summary.formula]
    is_at_other_level = any(end_and_level(name)[1] for name in lacking)
    lacking = [end_and_level(name)[0] for name in lacking]
    per_replicate = [name for name in lacking if name in study.spec.per_replicate]
    if any(call.text in lacking for part in summary.parts for call in part.calls_of_at):
        cure = "No cell has those labels and all else the same. Name each factor that changes, and look at `exclude`."
    elif per_replicate:
        formula = study.spec.per_replicate[per_replicate[0]]
        cure = f"{per_replicate[0]} is {formula}, and the methods give {listed(columns, most=30) or 'nothing'}."
    elif is_at_other_level:
        cure = (
            "At another level, those come from `estimate` and `se`, and never stand in for a method's own ends. "
            "Set the study's `level`, or return the other ends as columns for a formula of your own."
        )
    elif lacking == ["truth"]:
        cure = "Add `truth:` to the study, for its statistics."
    elif any(name.rpartition(".")[0] in study.method_names for name in lacking):
        cure = "The other method must give that column for the same statistic, and vary no option that this one lacks."
    elif odd_names:
        cure = f"Put such a method's column in backticks, as in `{odd_names[0]}.estimate`."
    else:
        cure = f"The methods give {listed(columns, most=30) or 'nothing'}."
    message = f"no method can give the summary {summary.name}, which needs {listed(map(repr, lacking))}. {cure}"
    return study.places.error(summary_place(study, summary), message)
