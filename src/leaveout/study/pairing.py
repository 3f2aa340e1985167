"""Methods that read each other: in a paired summary, by a name such as `student.estimate`, or as a fallback."""

from typing import NamedTuple

from leaveout.errors import listed, suggest
from leaveout.reporting.summaries.catalogue import Summary, end_and_level
from leaveout.study.places import Place
from leaveout.study.scenarios import Scenario
from leaveout.study.study import LoadedStudy, Method


def summary_place(study: LoadedStudy, summary: Summary) -> Place:
    return next((place for place, name, _ in study.spec.summary_entries if name == summary.name), ("summaries",))


def partners(study: LoadedStudy, summary: Summary, method: Method) -> dict[str, int]:
    """Return the other methods that the summary reads when it summarises `method`, as positions by name."""
    mentioned = [name.rpartition(".")[0] for formula in (summary, *study.per_replicate) for name in formula.names]
    positions = study.partners[method.position]
    return {name: positions[name] for name in mentioned if name in positions}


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
        position = study.partners[method.position].get(owner) if owner else method.position
        if position is None:
            return []
        start = study.methods[position]
        wanted = scenario.labels | start.labels | dict(call.labels)
        other_scenario = study.scenario_by_key.get(tuple(wanted[factor] for factor in scenario.levels))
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


def fallbacks(study: LoadedStudy) -> list[int | None]:
    """Return the position of each method's fallback, or None if it has none. Refuse a cycle."""
    fallback_of = [_fallback(study, method) for method in study.methods]
    for method in study.methods:
        chain = [method.position]
        while (following := fallback_of[chain[-1]]) is not None and following not in chain:
            chain.append(following)
        if following == method.position:
            names = " to ".join(study.methods[position].name for position in [*chain, following])
            message = f"the fallbacks go round in a circle, from {names}. Take one away."
            raise study.places.error(("methods", method.key, "fallback"), message)
    return fallback_of


def _fallback(study: LoadedStudy, method: Method) -> int | None:
    name = method.keys.fallback
    # Of the methods that one function gives, one may be the fallback of the others.
    if name is None or (name == method.name and len(method.keys.gives) > 1):
        return None
    with study.places.blame("methods", method.key, "fallback", about=method.name):
        if name not in study.method_names:
            raise ValueError(f"there is no method {name!r} to fall back on. {suggest(name, study.method_names)}")
        position = study.partners[method.position].get(name)
        if position is None:
            problem = f"the fallback {name} varies an option that this method lacks, or at other levels."
            raise ValueError(f"{problem} Fix it.")
        for scenario in study.scenarios:
            if method.runs_in(scenario) and not study.methods[position].runs_in(scenario):
                raise ValueError(f"the fallback {name} does not run in {scenario}. Widen its `only`.")
    return position


def fallback_lacks(study: LoadedStudy, method: Method, what: str) -> Exception:
    problem = f"{method.keys.fallback} cannot stand in for {method.name}, as it does not give {what}."
    return study.places.error(("methods", method.key, "fallback"), f"{problem} Return that too, or choose another.")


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
