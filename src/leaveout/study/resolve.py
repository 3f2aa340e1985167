"""Turn a study and one of its scenarios into tasks, refusing what could not run."""

from typing import Any

import numpy as np

from leaveout.formula.known import number
from leaveout.formula.nodes import column_names, reducer_names
from leaveout.formula.parse import parse
from leaveout.formula.reducers import REDUCERS
from leaveout.formula.statistic import FormulaStatistic
from leaveout.messages import counted, suggest
from leaveout.methods.batches import BuiltinTask
from leaveout.methods.builtin import ClustersBy
from leaveout.methods.options import configure
from leaveout.resampling.binding import used_columns
from leaveout.study.groups import read_groups
from leaveout.study.load import truth_place
from leaveout.study.names import clashes, refuse_clashes
from leaveout.study.scenarios import Scenario
from leaveout.study.study import Method, Study
from leaveout.study.tasks import Call, GenerateTask, Groups, MethodTask
from leaveout.study.yaml import Place
from leaveout.usercode.python import Function
from leaveout.usercode.returned import returned_columns


class Resolver:
    def __init__(self, study: Study) -> None:
        self.study, self.source = study, study.source
        self._clashes = {name: clashes(study.source, study.spec, name) for name in study.spec.methods}
        self._checked: set[str] = set()
        for method in study.methods:
            if isinstance(method.use, Function):
                refuse_clashes(returned_columns(method.use)[0], self._clashes[method.name])

    def draw(self, scenario: Scenario) -> GenerateTask:
        generator: Call | Groups
        if self.study.generator:
            with self.source.blame("generate"):
                generator = self._call(self.study.generator, scenario, {}, None, ["rng"])
        else:
            generator = read_groups(self.study, scenario)
        values = dict(sorted(scenario.values.items()))
        return GenerateTask(self.study.spec.seed, values, generator, scenario.labels, self.source.path)

    def application(self, scenario: Scenario, method: Method, draw: GenerateTask) -> MethodTask:
        task: Call | BuiltinTask
        if isinstance(method.use, Function):
            task = self._method_call(scenario, method, method.use)
            statistics = method.statistics if "statistic" in method.use.parameters else []
        else:
            task, statistics = self._configured(scenario, method, method.use), []
            refuse_clashes(task.method.columns, self._clashes[method.name])
            if isinstance(draw.generator, Groups):
                self._check_fit(task, method, draw.generator, scenario)
        options = {"labels": method.labels, "clashes": self._clashes[method.name]}
        return MethodTask(method.name, task, statistics, method.may_fail, method.timeout, False, **options)

    def truth(self, scenario: Scenario, statistic: str | None) -> float | Call | MethodTask:
        """A number, a call to make once, or a call to make for each replicate."""
        truth = self.study.truths[statistic]
        with self.source.blame(*truth_place(statistic)):
            if not isinstance(truth, Function):
                return number(truth, self.study.known(scenario)) if isinstance(truth, str) else truth
            if "data" not in truth.parameters:
                return self._call(truth, scenario, {}, None, ["rng", "statistic"])
            names = [statistic] if statistic else list(self.study.statistics)
            if "statistic" in truth.parameters and not names:
                raise ValueError(f"{truth} asks for `statistic`. List the study's statistics, or return a mapping.")
            call = self._call(truth, scenario, {}, "data", ["rng", "statistic"])
            return MethodTask("truth", call, names if "statistic" in truth.parameters else [], is_truth=True)

    def _call(
        self, function: Function, scenario: Scenario, options: dict[str, Any], data: str | None, later: list[str]
    ) -> Call:
        """`later` are the arguments that are filled in at each call."""
        given = self.study.settings(scenario) | self.study.inputs | options
        offered = given | {f"{name}_label": label for name, label in scenario.labels.items()}
        offered["level"] = self.study.spec.level
        for name, is_required in function.parameters.items():
            if is_required and name not in (*offered, *later, data):
                hint = suggest(name, [*given, "level", *later])
                raise ValueError(f"{function} asks for {name!r}, which is no factor, constant, input or option. {hint}")
        wanted = {*function.parameters, *(given if function.signature.takes_any else [])} - {data}
        wanted -= function.signature.bound - options.keys()
        return Call(function, {name: offered[name] for name in sorted(wanted & offered.keys())}, data)

    def _method_call(self, scenario: Scenario, method: Method, function: Function) -> Call:
        data, *others = [*function.parameters] or [""]
        for option in method.options:
            if option in ("rng", "level", "statistic"):
                raise self.source.error(self._option_place(method, option), f"{option} is no name for an option.")
            if option not in others and not function.signature.takes_any:
                hint = suggest(option, [*others, "statistics", "vary", "may_fail", "timeout"])
                raise self.source.error(self._option_place(method, option), f"{function} takes no {option!r}. {hint}")
        with self.source.blame("methods", method.name, about=method.name):
            if data in ("", "rng"):
                raise ValueError(f"the first argument of {function} must be the data.")
            return self._call(function, scenario, method.options, data, ["rng", "statistic"])

    def _option_place(self, method: Method, option: str) -> Place:
        return method.varied[option].place if option in method.varied else ("methods", method.name, option)

    def _configured(self, scenario: Scenario, method: Method, use: str) -> BuiltinTask:
        known = self.study.known(scenario)
        try:
            builtin = configure(use, method.options, known)
        except ValueError as error:
            raise self.source.error(
                self._option_place(method, str(error).split()[0]), f"{method.name}: {error}"
            ) from None
        statistics, used = {name: self.study.statistics[name] for name in method.statistics}, set()
        for name, text in statistics.items():
            with self.source.blame(*self._statistic_place(name), about=f"the statistic {name}"):
                used |= set(column_names(parse(text)))
        return BuiltinTask(
            builtin, statistics, {k: known[k] for k in sorted(used & known.keys())}, self.study.spec.level
        )

    def _statistic_place(self, name: str) -> Place:
        is_named = isinstance(self.study.spec.statistics, dict)
        return ("statistics", name if is_named else list(self.study.statistics).index(name))

    def _check_fit(self, task: BuiltinTask, method: Method, groups: Groups, scenario: Scenario) -> None:
        """Whether a built-in method can run on what the built-in generator makes."""
        if (key := repr((task, groups.sizes))) in self._checked:
            return
        self._checked.add(key)
        samples, builtin = task.groups(tuple(np.zeros(2) for _ in groups.sizes))[0], task.method
        for name in task.statistics:
            with self.source.blame(*self._statistic_place(name), about=f"the statistic {name}"):
                (formula,) = task.formulas(samples, [name])
                used = used_columns(samples, [formula])
                FormulaStatistic([formula], [{k: c[None] for k, c in own.items()} for own in used.values()])
            least = max(2, max(REDUCERS[own].least_n for own in reducer_names(formula)) + builtin.spare_rows)
            sizes = groups.sizes if builtin.compares_groups else [groups.sizes[index] for index in used]
            with self.source.blame("methods", method.name, about=method.name):
                if min(sizes) < least:
                    needs = f"{name} needs at least {counted(least, 'row')}, and {scenario} has {min(sizes)}"
                    raise ValueError(f"{needs}. Raise the size, or exclude that scenario.")
                if builtin.compares_groups and len(sizes) < 2:
                    raise ValueError("equality_test needs groups. Give `sizes`, such as [10, 10], in place of n.")
                if builtin.needs_one_sample and len(sizes) > 1:
                    raise ValueError("se_of_se and the second order need one sample. Give n in place of `sizes`.")
                if isinstance(getattr(builtin, "scheme", None), ClustersBy):
                    raise ValueError("Clusters needs a column of labels. Generate such data with a function.")
