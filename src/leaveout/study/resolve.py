"""Turn a study and one of its scenarios into tasks, refusing what could not run."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from leaveout.errors import ArgumentError, Unsupported, counted, listed, suggest
from leaveout.formula.parse import number, parse_call
from leaveout.resampling.checks import whole_number
from leaveout.simulation.estimate import UserProcedure, refuse_clashes
from leaveout.simulation.functions.protocol import Call, Deferred, UserFunction, as_written
from leaveout.simulation.generate import BLOCK, DIRECT, BuiltinGenerator, Population, UserGenerator, frozen
from leaveout.simulation.tasks import GenerateTask, Generator, MethodTask, Procedure, Setup
from leaveout.simulation.truths import ScenarioTruth
from leaveout.simulation.vectorised import BatchGenerator, BatchProcedure
from leaveout.study.builtin_methods import Builtin, configure
from leaveout.study.builtin_task import BuiltinTask, groups_in, names_in, whole_models
from leaveout.study.keys import MethodKeys, clashes
from leaveout.study.load import numbered
from leaveout.study.places import Place
from leaveout.study.scenarios import Scenario, numeric
from leaveout.study.study import LoadedStudy, Method, Truth, item_place

# The built-in generator's `population`, `n` and `sizes`

_ALIASES = {"normal": "norm", "exponential": "expon", "lognormal": "lognorm", "binomial": "binom"}


def builtin_generator(study: LoadedStudy, scenario: Scenario) -> BuiltinGenerator:
    settings = study.settings(scenario)
    known = numeric(settings)
    has_sizes = "sizes" in settings
    size_name = "sizes" if has_sizes else "n"
    missing = [name for name in ("population", size_name) if name not in settings]
    if missing:
        message = f"the study needs `generate: file.py:function`, or {listed(missing)} as a factor or constant."
        raise study.places.error(("grid",), message)

    def blame(name: str) -> AbstractContextManager[None]:
        place = scenario.levels[name].place if name in scenario.levels else ("constants", name)
        return study.places.blame(*place, about=name)

    with blame(size_name):
        sizes = _read_sizes(settings["sizes"] if has_sizes else [settings["n"]], known)
    with blame("population"):
        texts = settings["population"]
        if not isinstance(texts, list):
            texts = [texts] * len(sizes)
        elif not has_sizes:
            sizes *= len(texts)
        if len(texts) != len(sizes) or not texts:
            raise ValueError(f"there are {len(texts)} for {counted(len(sizes), 'group')}. Give one, or one each.")
        populations = [read_population(text, known) for text in texts]
    return BuiltinGenerator(populations, sizes, is_tuple=has_sizes or len(sizes) > 1)


def _read_sizes(given: Any, known: Mapping[str, float]) -> list[int]:
    if not (isinstance(given, list) and given):
        raise ValueError("each level must be a list. Write sizes: [[10, 10]] for one design of two groups.")
    return [whole_number("a size", number(n, known) if isinstance(n, str) else n, 1) for n in given]


def read_population(text: Any, known: Mapping[str, float]) -> Population:
    if not isinstance(text, str):
        raise ValueError(f'{text!r} is no distribution. Write, say, "norm(0, 1)".')
    call = parse_call(text)
    name = call.name.removeprefix("scipy.").removeprefix("stats.")
    parameters = DIRECT[name][0] if name in DIRECT else _scipys_parameters(name)
    arguments, keywords = call.numbers(known)
    given = dict(zip(parameters, arguments, strict=False)) | keywords
    shapes = [parameter for parameter in parameters if parameter not in ("loc", "scale")]
    if len(given) < len(arguments) + len(keywords) or not set(shapes) <= set(given) <= set(parameters):
        raise ValueError(f"{name} takes {listed(parameters)}, each once; only loc and scale may be left out.")
    # SciPy's discrete distributions want their counts as integers.
    values = tuple(int(given[shape]) if given[shape].is_integer() else given[shape] for shape in shapes)
    population = Population(name, values, given.get("loc", 0), given.get("scale"))
    if not _is_valid(population):
        raise ValueError(f"the parameters of {text} are out of range. See scipy.stats.{name}.")
    return population


def _is_valid(population: Population) -> bool:
    if population.scale is not None and population.scale <= 0:
        return False
    if population.needs_scipy:
        return not np.isnan(frozen(population).support()[0])
    return all(shape > 0 for shape in population.shapes)


@cache
def _scipys_parameters(name: str) -> list[str]:
    import scipy.stats

    kinds = scipy.stats.rv_continuous | scipy.stats.rv_discrete
    distributions = {key: value for key, value in vars(scipy.stats).items() if isinstance(value, kinds)}
    if name not in distributions:
        cure = suggest(_ALIASES.get(name.lower(), name), distributions)
        raise ValueError(f"SciPy has no distribution {name!r}. {cure}")
    shapes = (distributions[name].shapes or "").replace(",", " ").split()
    is_continuous = isinstance(distributions[name], scipy.stats.rv_continuous)
    return [*shapes, "loc", "scale"] if is_continuous else [*shapes, "loc"]


# Tasks

_ONLY_IF_REQUIRED = {
    "replicate": "A setup is made once for each scenario, so it gets no replicate.",
    "truth": "Only a method gets the truth.",
}
"""The arguments that a parameter with a default does not get, each with the reason why some functions never do."""


@dataclass(frozen=True)
class ScenarioTasks:
    """The tasks and true values of one scenario. Truths are keyed by statistic, or by None if they serve all."""

    samples: GenerateTask
    setups: dict[str, Setup]
    methods: list[MethodTask | None] = field(default_factory=list)
    """Each method's task, or None if it does not run here. Methods that one function gives have the same task."""
    true_values: dict[str | None, float] = field(default_factory=dict)
    true_calls: dict[str | None, Call] = field(default_factory=dict)
    """The truth functions that do not need the data, and so are called once."""
    true_setups: dict[str | None, Setup] = field(default_factory=dict)
    true_tasks: dict[str | None, MethodTask] = field(default_factory=dict)
    """The truth functions that are computed from each replicate's data."""

    @property
    def key(self) -> list[Any]:
        methods = [task and task.key for task in self.methods]
        by_replicate = [(statistic, task.key) for statistic, task in self.true_tasks.items()]
        once = [*self.true_values.items(), *self.true_calls.items(), *self.true_setups.items()]
        return [[setup.task.key for setup in self.setups.values()], methods, by_replicate, once]


class Resolver:
    def __init__(self, study: LoadedStudy) -> None:
        self._study = study
        self._places = study.places
        self._clashes = {key: clashes(study.spec, study.places, key) for key in study.spec.methods}
        self._checked_fits: set[str] = set()
        self._setups: dict[str, Setup] = {}
        """The setups of the scenario that is being resolved."""

    def tasks(self, scenario: Scenario) -> ScenarioTasks:
        self._setups = {}
        for name, function in self._study.setups.items():  # each may ask for those before it
            with self._places.blame("setup", name):
                generator = UserGenerator(self._call(function, scenario, {}, None, ["rng"]))
            self._setups[name] = Setup(self._generate_task(scenario, generator, name))
        samples = self._generate_task(scenario, self._generator(scenario))
        tasks = ScenarioTasks(samples, self._setups)
        for statistic, truth in self._study.truths.items():
            with self._places.blame(*item_place("truth", statistic)):
                self._add_truth(tasks, statistic, truth, scenario)
        for method in self._study.methods:
            tasks.methods.append(self._method_task(method, scenario, tasks) if method.runs_in(scenario) else None)
        return tasks

    def _generate_task(self, scenario: Scenario, generator: Generator, setup: str = "") -> GenerateTask:
        study = self._study
        common = study.spec.common_random_numbers
        factors = {name: value for name, value in sorted(scenario.values.items()) if name not in common}
        file = str(study.file) if study.file else None
        return GenerateTask(study.spec.seed, factors, generator, scenario.labels, file, setup)

    def _generator(self, scenario: Scenario) -> Generator:
        function = self._study.generator
        keys = self._study.spec.generate
        if not (function and keys):
            return builtin_generator(self._study, scenario)
        with self._places.blame("generate"):
            if not keys.batch:
                return UserGenerator(self._call(function, scenario, {}, None, ["rng", "replicate"]))
            if "size" not in function.parameters and not function.signature.takes_any:
                raise ValueError(f"with `batch`, {function} must ask for `size`, the number of replicates to make.")
            return BatchGenerator(self._call(function, scenario, {"size": BLOCK}, None, ["rng", "replicate"]))

    def _add_truth(self, tasks: ScenarioTasks, statistic: str | None, truth: Truth, scenario: Scenario) -> None:
        known = self._study.known(scenario)
        setting = as_written(self._study.settings(scenario).get(truth)) if isinstance(truth, str) else None
        if isinstance(truth, UserFunction):
            if "data" in truth.parameters or truth.parameters.get("replicate"):
                tasks.true_tasks[statistic] = self._truth_task(truth, statistic, scenario, tasks.samples)
            else:
                tasks.true_calls[statistic] = self._call(truth, scenario, {}, None, ["rng", "statistic"])
        elif isinstance(truth, float):
            tasks.true_values[statistic] = truth
        elif truth in self._setups:
            tasks.true_setups[statistic] = self._setups[truth]
        elif statistic is None and isinstance(setting, list):
            for position, value in numbered(setting).items():
                tasks.true_values[position] = number(str(value), known)
        else:
            tasks.true_values[statistic] = number(truth, known)

    def _method_task(self, method: Method, scenario: Scenario, tasks: ScenarioTasks) -> MethodTask:
        samples = tasks.samples
        is_timed = self._study.spec.timing
        procedure: Procedure
        if isinstance(method.use, str):
            procedure = self._builtin_task(method, method.use, scenario, samples)
        else:
            call = self._method_call(method, method.use, scenario)
            statistics = method.statistics if "statistic" in method.use.parameters else []
            with self._places.blame("methods", method.key, about=method.key):
                truth = self._truth_for(call, statistics, tasks) if "truth" in call.changing else None
            if method.is_batch:
                procedure = BatchProcedure(call, statistics, method.gives, is_timed, truth, scenario=samples)
            else:
                procedure = UserProcedure(call, statistics, method.gives, is_timed, truth)
        return MethodTask(
            method.key,
            procedure,
            samples,
            timeout=method.timeout,
            is_timed=is_timed,
            gives=method.gives or (method.name,),
            may_fail=method.may_fail,
            labels=method.labels,
            clashes=self._clashes[method.key],
        )

    # Users' functions

    def _truth_task(
        self, truth: UserFunction, statistic: str | None, scenario: Scenario, samples: GenerateTask
    ) -> MethodTask:
        statistics = []
        if "statistic" in truth.parameters:
            statistics = [statistic] if statistic else list(self._study.statistics)
            if not statistics:
                raise ValueError(f"{truth} asks for `statistic`. List the study's statistics, or return a mapping.")
        data_parameter = "data" if "data" in truth.parameters else None
        call = self._call(truth, scenario, {}, data_parameter, ["rng", "statistic", "replicate"])
        return MethodTask("truth", UserProcedure(call, statistics), samples, is_truth=True)

    def _truth_for(self, method: Call, statistics: list[str], tasks: ScenarioTasks) -> ScenarioTruth:
        """Return the truth for a method that asks for it, and that is called for these statistics one by one."""
        sources: dict[str | None, float | Call | Setup] = {**tasks.true_values, **tasks.true_setups, **tasks.true_calls}
        sources |= {statistic: task.procedure.calls[0] for statistic, task in tasks.true_tasks.items()}
        lacking = [] if None in sources else [name for name in statistics if name not in sources]
        if lacking or not sources:
            of_which = f" for {listed(lacking)}" if sources else ""
            raise ValueError(f"{method.function} asks for `truth`, and the study gives none{of_which}. Add it.")
        for_all = sources.get(None)
        is_by_statistic = isinstance(for_all, Call) and "statistic" in for_all.changing
        if is_by_statistic and not self._study.statistics:
            raise ValueError(f"{method.function} asks for `truth`, which asks for `statistic`. List the statistics.")
        truth = ScenarioTruth(sources, list(self._study.statistics) if is_by_statistic else [], tasks.samples)
        if truth.calls and not self._study.spec.repeatable:
            raise ValueError(
                f"with `repeatable: false`, {truth.calls[0].function} could give {method.function} another `truth` "
                "than is stored. Make the truth a setup, or have the generator put it in the sample."
            )
        return truth

    def _method_call(self, method: Method, function: UserFunction, scenario: Scenario) -> Call:
        data_parameter, *others = list(function.parameters) or [""]
        for option in method.options:
            place = self._option_place(method, option)
            if option in ("rng", "level", "statistic"):
                raise self._places.error(place, f"{option} is no name for an option.")
            if option not in others and not function.signature.takes_any:
                cure = suggest(option, [*others, *MethodKeys.model_fields])
                raise self._places.error(place, f"{function} takes no {option!r}. {cure}")
        with self._places.blame("methods", method.key, about=method.key):
            if data_parameter in ("", "rng"):
                raise ValueError(f"the first argument of {function} must be the data.")
            return self._call(
                function, scenario, method.options, data_parameter, ["rng", "statistic", "replicate", "truth"]
            )

    def summary_call(self, function: UserFunction, method: Method, scenario: Scenario) -> Call:
        """Return the call of a summary that is a function. It gets only values that stored results can give again."""
        data_parameter, *others = list(function.parameters) or [""]
        if data_parameter in ("", "rng"):
            raise ValueError(f"the first argument of {function} must be the data frame of replicates.")
        given = self._study.settings(scenario) | method.options
        unstored = {name for name, value in given.items() if isinstance(value, Deferred)}
        unstored |= {*self._study.inputs, *self._study.setups}
        for name in unstored.intersection(others):
            raise ValueError(f"a summary gets only plain values, so {function} cannot ask for {name!r}.")
        call = self._call(function, scenario, method.options, data_parameter, ["rng", "statistic"])
        return replace(call, arguments={name: value for name, value in call.arguments.items() if name not in unstored})

    def _call(
        self,
        function: UserFunction,
        scenario: Scenario,
        options: dict[str, Any],
        data_parameter: str | None,
        given_later: list[str],
    ) -> Call:
        """Bind a function's parameters to the scenario's values. `given_later` are filled in at each call."""
        given = self._study.settings(scenario) | self._study.inputs | self._setups | options
        offered = given | {f"{name}_label": label for name, label in scenario.labels.items()}
        offered["level"] = self._study.spec.level
        for name, is_required in function.parameters.items():
            if is_required and name not in (*offered, *given_later, data_parameter):
                cure = _ONLY_IF_REQUIRED.get(name) or suggest(name, [*given, "level", *given_later])
                raise ValueError(f"{function} asks for {name!r}, which is no factor, constant, input or option. {cure}")
        wanted = set(function.parameters)
        if function.signature.takes_any:
            wanted.update(given)
        wanted -= function.signature.bound - options.keys()
        wanted -= {name for name in _ONLY_IF_REQUIRED if not (function.parameters.get(name) or name in given)}
        arguments = {name: offered[name] for name in sorted(wanted & offered.keys()) if name != data_parameter}
        function.require_givable(arguments)
        changing = [name for name in given_later if name in wanted - {*arguments, "rng", data_parameter}]
        return Call(function, arguments, data_parameter, tuple(changing))

    def _option_place(self, method: Method, option: str) -> Place:
        return method.varied[option].place if option in method.varied else ("methods", method.key, option)

    # Built-in methods

    def _builtin_task(self, method: Method, use: str, scenario: Scenario, samples: GenerateTask) -> BuiltinTask:
        generator = samples.generator
        known = self._study.known(scenario)
        try:
            builtin = configure(use, method.options, known)
        except ArgumentError as error:
            raise self._places.error(self._option_place(method, error.argument), f"{method.name}: {error}") from None
        statistics = {name: self._study.statistics[name] for name in method.statistics}
        used_names = set()
        for name, formula in statistics.items():
            with self._places.blame(*self._statistic_place(name), about=f"the statistic {name}"):
                used_names.update(names_in(formula))
        used_numbers = {name: known[name] for name in sorted(used_names & known.keys())}
        nulls = self._study.null_values(scenario) if getattr(builtin, "pvalue", False) else {}
        is_only_model = len(whole_models(self._study.statistics)) <= 1
        level = self._study.spec.level
        planned_rows = self._planned_rows(generator, known)
        task = BuiltinTask(
            builtin, statistics, used_numbers, level, samples, nulls, is_only_model, planned_rows=planned_rows
        )
        refuse_clashes(builtin.columns, self._clashes[method.key])
        if isinstance(generator, BuiltinGenerator):
            self._check_fit(task, method, generator.sizes, scenario)
        return task

    def _planned_rows(self, generator: Generator, known: dict[str, float]) -> float:
        """Estimate the study's total rows of data from one scenario. A user's generator is taken to make `n` rows."""
        n = sum(generator.sizes) if isinstance(generator, BuiltinGenerator) else known.get("n", 0)
        replicates = self._study.spec.replicates
        count = replicates if isinstance(replicates, int) else replicates.min
        return n * count * len(self._study.scenarios)

    def _statistic_place(self, name: str) -> Place:
        is_named = isinstance(self._study.spec.statistics, dict)
        return ("statistics", name if is_named else list(self._study.statistics).index(name))

    def _check_fit(self, task: BuiltinTask, method: Method, sizes: list[int], scenario: Scenario) -> None:
        """Refuse a built-in method that cannot run on groups of these sizes."""
        fit = repr((task.method, task.statistics, task.known, sizes))
        if fit in self._checked_fits:
            return
        self._checked_fits.add(fit)
        builtin = task.method
        with self._places.blame("methods", method.key, about=method.key):
            if builtin.needs_columns:
                raise ValueError(
                    "Clusters, TwoWay, Strata and weights need columns. Generate such data with a function."
                )
        # Each array is marked by its length, to tell which of them a statistic uses.
        arrays = tuple(np.arange(2.0 + index) for index in range(len(sizes)))
        for name in task.statistics:
            with self._places.blame(*self._statistic_place(name), about=f"the statistic {name}"):
                try:
                    statistic = task.bound(groups_in(arrays, builtin.compares_groups)[0], [name]).statistic
                except Unsupported:  # a model may still fit the real data
                    continue
            least = max(2, max(statistic.least_sizes) + builtin.spare_rows)
            used_sizes = sizes if builtin.compares_groups else [sizes[length - 2] for length in statistic.sizes]
            with self._places.blame("methods", method.key, about=method.key):
                if min(used_sizes) < least:
                    needs = f"{name} needs at least {counted(least, 'row')}, and {scenario} has {min(used_sizes)}"
                    raise ValueError(f"{needs}. Raise the size, or exclude that scenario.")
                _require_kind_of_data(builtin, len(used_sizes))


def _require_kind_of_data(builtin: Builtin, n_groups: int) -> None:
    if builtin.compares_groups and n_groups < 2:
        raise ValueError("equality_test needs groups. Give `sizes`, such as [10, 10], in place of n.")
    if builtin.needs_one_sample and n_groups > 1:
        raise ValueError("se_of_se and the second order need one sample. Give n in place of `sizes`.")
