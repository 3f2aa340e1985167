"""Summaries, tables, figures and the report from stored replicates, whatever made them. Nothing is simulated.

The design comes from provenance.json, and what to show of it from the study as it now stands. None of the user's
code needs to load, but for summaries that are functions.
"""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from leaveout.errors import InputError
from leaveout.parquet import Reader
from leaveout.reporting.layout import Layout
from leaveout.reporting.stored import Results
from leaveout.reporting.summaries.analysis import Block
from leaveout.runner.jobs import usual_jobs
from leaveout.runner.provenance import (
    PRESENTING_KEYS,
    Provenance,
    by_role,
    changed_code,
    changed_design,
    count_of,
    keys_of,
    read_provenance,
    write_provenance,
    written_provenance,
)
from leaveout.runner.run import Run
from leaveout.runner.stages import STAGES, reserve, steps_of
from leaveout.runner.studies import Studies, read_study
from leaveout.simulation.functions.protocol import Call, Caller, Signature, UserFunction, WarningCounts
from leaveout.simulation.seeds import Streams
from leaveout.study.cases import CasesFile
from leaveout.study.from_yaml import YamlFile, parse_yaml, read_yaml
from leaveout.study.keys import ReservedKeys
from leaveout.study.load import build_study
from leaveout.study.pickled import SUFFIX, load_pickled
from leaveout.study.places import Places
from leaveout.study.plan import Plan
from leaveout.study.study import LoadedStudy

MOVED_ON = "Note: the study has changed since these numbers were simulated."


@dataclass(frozen=True)
class RecordedFunction(UserFunction):
    """A function that is known only from the provenance."""

    shown_as: str = field(compare=False)

    def __str__(self) -> str:
        return self.shown_as

    def require_unchanged(self) -> None:
        pass

    def caller(self, call: Call, streams: Streams, warning_counts: WarningCounts) -> Caller:
        raise InputError(f"{self} would have to run, and stored results are never simulated again. Run the study.")


def _current(file: Path) -> tuple[YamlFile, Path, dict[str, UserFunction]]:
    """Return a study's keys as they now stand, the folder that its paths start from, and its pickled summaries."""
    if file.suffix != SUFFIX:
        return read_yaml(file), file.parent, {}
    study = load_pickled(file)
    functions = {study.spec.formulas[name]: function for name, function in study.summary_functions.items()}
    return replace(parse_yaml(study.text, file), places=Places()), study.folder, functions


def stored_plan(file: Path, results: Path) -> tuple[Plan, Provenance]:
    """Return a plan that cannot simulate, and the stored provenance.

    The plan has the stored design, with the summaries and views that the study's file now has.
    """
    name = file.stem
    current, folder, summary_functions = _current(file)
    layout = Layout(results / name)
    if layout.shards.is_dir() and not layout.replicates.is_file():
        cure = "Run the study to its end, or see its interim results with `render --partial`."
        raise InputError.at(layout.folder, None, f"there are no results here yet. {cure}")
    stored = Results.in_folder(layout.folder)
    provenance = read_provenance(layout)
    if provenance is None:
        message = "this is missing or damaged, so the design of the stored replicates is unknown. Restore it."
        raise InputError.at(layout.provenance, None, message)
    then = parse_yaml(provenance["study"]["text"], layout.provenance)
    keys = _merged(then.values, current.values, provenance)
    keys["replicates"] = provenance["study"]["replicates"]
    keys["inputs"] = {}  # the files need not be there
    study = build_study(
        name,
        keys,
        folder,
        spelled=_merged(then.spelled, current.spelled, provenance),
        text=current.text,
        places=current.places,
        functions=_recorded_functions(keys, provenance) | summary_functions,
        cases=CasesFile(provenance["cases"]["rows"], []) if provenance.get("cases") else None,
    )
    study = replace(study, spec=study.spec.model_copy(update={"inputs": then.values.get("inputs") or {}}))
    plan = Plan(study, results, simulates=False)
    if plan.solve:
        plan = plan.after(Reader(layout.replicates).notes["rounds"])
    _require_same_design(plan, stored)
    return plan, provenance


def _merged(then: dict[str, Any], now: dict[str, Any], provenance: Provenance) -> dict[str, Any]:
    """Return the keys of the stored design, with the presenting keys and the fallbacks that the study now has."""
    merged = {key: value for key, value in then.items() if key not in PRESENTING_KEYS}
    merged |= {key: value for key, value in now.items() if key in PRESENTING_KEYS}
    merged["methods"] = {}
    current_methods = now["methods"] if isinstance(now.get("methods"), dict) else {}
    for name, method in then["methods"].items():
        keys = dict(keys_of(method))
        if name in current_methods:
            keys["fallback"] = keys_of(current_methods[name]).get("fallback")
        options = _keys_that_were_options(name, provenance)
        merged["methods"][name] = {key: value for key, value in keys.items() if key not in options}
    return merged


def _keys_that_were_options(method: str, provenance: Provenance) -> set[str]:
    """Return the keys that are reserved now, but were options of a method's function when the results were stored.

    Format 1 reserved none of them. In format 2 a function could take any that are not among its `reserved_keys`.
    """
    keys = set(ReservedKeys.model_fields).difference(provenance.get("reserved_keys", []))
    if "functions" not in provenance:
        return keys - {"fallback"}
    function = provenance["functions"].get(method, {})
    return keys if function.get("takes_any") else keys.intersection(function.get("parameters", []))


def _recorded_functions(keys: Mapping[str, Any], provenance: Provenance) -> dict[str, UserFunction]:
    """Return stand-ins for the functions of the stored design, by their references in the keys, such as "a.py:f"."""
    recorded = provenance.get("functions", {})
    truth = keys.get("truth")
    references = by_role(
        setups=keys.get("setup") or {},
        generator=keys_of(keys.get("generate"))["use"],
        methods={name: keys_of(method)["use"] for name, method in keys["methods"].items()},
        truths=truth if isinstance(truth, dict) else {None: truth},
    )
    functions: dict[str, UserFunction] = {}
    for role, reference in references.items():
        if role in recorded:
            function = recorded[role]
            names = [name for name in function["parameters"] if name not in ReservedKeys.model_fields]
            parameters = {name: name in function.get("required", []) for name in names}
            signature = Signature(parameters, function["takes_any"], doc=function.get("doc", ""))
            functions[reference] = RecordedFunction(reference, "", signature, function["name"])
        elif isinstance(reference, str) and ".py:" in reference:
            # Format 1 has no signatures. Its functions took every factor.
            signature = Signature(dict.fromkeys(keys.get("grid") or {}, False), takes_any=False)
            functions[reference] = RecordedFunction(reference, "", signature, reference)
    return functions


def _require_same_design(plan: Plan, stored: Results) -> None:
    if not all(_is_in_design(block, plan.study) for block in stored.blocks):
        message = "this is from another run than replicates.parquet. Restore the two together, or run the study."
        raise InputError.at(plan.layout.provenance, None, message)


def _is_in_design(block: Block, study: LoadedStudy) -> bool:
    if block.scenario >= len(study.scenarios) or block.method >= len(study.methods):
        return False
    method = study.methods[block.method]
    labels = study.scenarios[block.scenario].labels | method.labels | {"method": method.name}
    return labels.items() <= block.labels.items()


def render_study(file: Path, results: Path) -> tuple[Plan, list[str]]:
    """Render a study from its stored replicates. Return the plan, and sentences on how the study has changed."""
    plan, provenance = stored_plan(file, results)
    with contextlib.closing(Run(Studies({"studies": [str(file)]}), results)) as run:
        run.require_own_results(file.stem, steps_of(plan).values())
        run.lock(file.stem)
        moved_on = list(_moved_on(file, plan, provenance))
        if provenance != written_provenance(plan.layout):  # its run stopped before the report
            reserve(steps_of(plan)["report"].record)
            write_provenance(plan.layout.provenance, provenance)
        for step, job in usual_jobs(plan):
            if step.stage != "collect":
                reserve(step.record)  # an old record stays, so a run sees the change
                STAGES[step.stage].function(replace(job, stored_provenance={**provenance, "moved_on": moved_on}))
        run.write_index()
    return plan, moved_on


def _moved_on(file: Path, plan: Plan, provenance: Provenance) -> Iterator[str]:
    """Yield a sentence for each change to a study's design or code since its replicates were simulated."""
    count = provenance["study"]["replicates"]
    changes: list[str] = []
    try:
        study = read_study(file).with_files_read(plan.layout)
        count = count_of(study)
        changes += changed_code(study, provenance)
    except InputError:
        changes.append("its code does not load here, so that could not be compared")
    with contextlib.suppress(KeyError, TypeError):  # the study's design need not be valid
        changes = [*changed_design(plan.study.text, count, provenance), *changes]
    for change in changes:
        yield f"Since then, {change}."
