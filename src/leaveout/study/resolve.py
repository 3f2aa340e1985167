"""Turn a study and one of its scenarios into tasks, refusing what could not run."""

from collections import Counter
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from leaveout.errors import counted, listed, suggest
from leaveout.formula.written_calls import number, parse_call
from leaveout.reporting.layout import file_name
from leaveout.resampling.checks import whole_number
from leaveout.simulation.estimate import UserProcedure
from leaveout.simulation.functions.protocol import Call, Deferred, UserFunction, as_written
from leaveout.simulation.generate import BLOCK, DIRECT, BuiltinGenerator, Population, UserGenerator, frozen
from leaveout.simulation.tasks import GenerateTask, Generator, MethodTask, Procedure, Setup
from leaveout.simulation.truths import ScenarioTruth
from leaveout.simulation.vectorised import BatchGenerator, BatchProcedure
from leaveout.study.keys import MethodKeys
from leaveout.study.scenarios import Scenario, numeric
from leaveout.study.study import LoadedStudy, Method, Truth, item_place, numbered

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
        given = settings["sizes"] if has_sizes else [settings["n"]]
        if not (isinstance(given, list) and given):
            raise ValueError("each level must be a list. Write sizes: [[10, 10]] for one design of two groups.")
        sizes = [whole_number("a size", number(n, known) if isinstance(n, str) else n, 1) for n in given]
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
    if population.needs_scipy:
        is_valid = not np.isnan(frozen(population).support()[0])
    else:
        is_valid = all(shape > 0 for shape in population.shapes)
    if not is_valid or given.get("scale", 1) <= 0:
        raise ValueError(f"the parameters of {text} are out of range. See scipy.stats.{name}.")
    return population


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


def resolve(study: LoadedStudy, attempts: Counter[str]) -> list[ScenarioTasks]:
    """Return the tasks of each scenario. `attempts` are those that `read_attempts` gives."""
    checked_fits: set[str] = set()
    return [_Resolver(study, scenario, attempts, checked_fits).tasks() for scenario in study.scenarios]


def summary_call(study: LoadedStudy, function: UserFunction, method: Method, scenario: Scenario) -> Call:
    """Return the call of a summary that is a function. It gets only values that stored results can give again."""
    data_parameter, *others = list(function.parameters) or [""]
    if data_parameter in ("", "rng"):
        raise ValueError(f"the first argument of {function} must be the data frame of replicates.")
    given = study.settings(scenario) | method.options
    plain = {name: value for name, value in given.items() if not isinstance(value, Deferred)}
    for name in others:
        if name in (*given, *study.inputs, *study.setups) and name not in plain:
            raise ValueError(f"a summary gets only plain values, so {function} cannot ask for {name!r}.")
    options = {name: value for name, value in method.options.items() if name in plain}
    return _Arguments(plain, scenario.labels, study.spec.level).call(
        function, data_parameter, ["rng", "statistic"], options
    )


class _Arguments(NamedTuple):
    """What the functions of one scenario may ask for."""

    values: dict[str, Any]
    """The factors, constants, inputs and setups, which a function with `**kwargs` gets without asking."""
    labels: dict[str, str]
    level: float

    def call(
        self,
        function: UserFunction,
        data_parameter: str | None,
        given_later: list[str],
        options: dict[str, Any] | None = None,
    ) -> Call:
        """Bind a function's parameters to these values and its options. `given_later` are filled in at each call."""
        given = self.values | (options or {})
        offered = given | {f"{name}_label": label for name, label in self.labels.items()} | {"level": self.level}
        for name, is_required in function.parameters.items():
            if is_required and name not in (*offered, *given_later, data_parameter):
                cure = _ONLY_IF_REQUIRED.get(name) or suggest(name, [*given, "level", *given_later])
                raise ValueError(f"{function} asks for {name!r}, which is no factor, constant, input or option. {cure}")
        wanted = set(function.parameters)
        if function.signature.takes_any:
            wanted.update(given)
        wanted -= function.signature.bound.difference(options or {})
        wanted -= {name for name in _ONLY_IF_REQUIRED if not (function.parameters.get(name) or name in given)}
        arguments = {name: offered[name] for name in sorted(wanted & offered.keys()) if name != data_parameter}
        function.require_givable(arguments)
        changing = [name for name in given_later if name in wanted - {*arguments, "rng", data_parameter}]
        return Call(function, arguments, data_parameter, tuple(changing))


class _Resolver:
    """Makes the tasks of one scenario."""

    def __init__(self, study: LoadedStudy, scenario: Scenario, attempts: Counter[str], checked_fits: set[str]) -> None:
        self._study = study
        self._places = study.places
        self._scenario = scenario
        self._attempts = attempts
        self._checked_fits = checked_fits
        self._known = study.known(scenario)
        self._arguments = _Arguments(study.settings(scenario) | study.inputs, scenario.labels, study.spec.level)

    def tasks(self) -> ScenarioTasks:
        setups = {}
        for name, function in self._study.setups.items():
            with self._places.blame("setup", name):
                generator = UserGenerator(self._arguments.call(function, None, ["rng"]))
            setups[name] = Setup(self._generate_task(generator, name))
            self._arguments.values[name] = setups[name]  # for the later setups, and for all other functions
        tasks = ScenarioTasks(self._generate_task(self._generator()), setups)
        for statistic, truth in self._study.truths.items():
            with self._places.blame(*item_place("truth", statistic)):
                self._add_truth(tasks, statistic, truth)
        for method in self._study.methods:
            tasks.methods.append(self._method_task(method, tasks) if method.runs_in(self._scenario) else None)
        return tasks

    def _generate_task(self, generator: Generator, setup: str = "") -> GenerateTask:
        study = self._study
        common = study.spec.common_random_numbers
        factors = {name: value for name, value in sorted(self._scenario.values.items()) if name not in common}
        file = str(study.file) if study.file else None
        attempt = self._attempts[file_name(f"setup {setup}") if setup else "generate"]
        return GenerateTask(study.spec.seed, factors, generator, self._scenario.labels, file, setup, attempt)

    def _generator(self) -> Generator:
        function = self._study.generator
        keys = self._study.spec.generate
        if not (function and keys):
            return builtin_generator(self._study, self._scenario)
        with self._places.blame("generate"):
            if not keys.batch:
                return UserGenerator(self._arguments.call(function, None, ["rng", "replicate"]))
            if "size" not in function.parameters and not function.signature.takes_any:
                raise ValueError(f"with `batch`, {function} must ask for `size`, the number of replicates to make.")
            return BatchGenerator(self._arguments.call(function, None, ["rng", "replicate"], {"size": BLOCK}))

    def _add_truth(self, tasks: ScenarioTasks, statistic: str | None, truth: Truth) -> None:
        if isinstance(truth, UserFunction):
            if "data" in truth.parameters or truth.parameters.get("replicate"):
                tasks.true_tasks[statistic] = self._truth_task(truth, statistic, tasks.samples)
            else:
                tasks.true_calls[statistic] = self._arguments.call(truth, None, ["rng", "statistic"])
        elif isinstance(truth, float):
            tasks.true_values[statistic] = truth
        elif truth in tasks.setups:
            tasks.true_setups[statistic] = tasks.setups[truth]
        elif statistic is None and isinstance(setting := as_written(self._arguments.values.get(truth)), list):
            for position, value in numbered(setting).items():
                tasks.true_values[position] = number(str(value), self._known)
        else:
            tasks.true_values[statistic] = number(truth, self._known)

    def _truth_task(self, truth: UserFunction, statistic: str | None, samples: GenerateTask) -> MethodTask:
        statistics = []
        if "statistic" in truth.parameters:
            statistics = [statistic] if statistic else list(self._study.statistics)
            if not statistics:
                raise ValueError(f"{truth} asks for `statistic`. List the study's statistics, or return a mapping.")
        data_parameter = "data" if "data" in truth.parameters else None
        call = self._arguments.call(truth, data_parameter, ["rng", "statistic", "replicate"])
        procedure = UserProcedure(call, statistics)
        return MethodTask("truth", procedure, samples, is_truth=True, attempt=self._attempts["truth"])

    def _method_task(self, method: Method, tasks: ScenarioTasks) -> MethodTask:
        procedure: Procedure
        if isinstance(method.use, str):
            from leaveout.study.resolve_builtin import builtin_task

            procedure = builtin_task(self._study, method, self._scenario, tasks.samples, self._checked_fits)
        else:
            procedure = self._user_procedure(method, method.use, tasks)
        attempt = self._attempts[file_name(f"method {method.key}")]
        if any("truth" in call.changing for call in procedure.calls):
            attempt += self._attempts["truth"]
        return MethodTask(
            method.key,
            procedure,
            tasks.samples,
            timeout=method.keys.timeout,
            is_timed=self._study.spec.timing,
            gives=tuple(method.keys.gives or [method.name]),
            may_fail=method.keys.may_fail,
            labels=method.labels,
            clashes=self._study.clashes[method.key],
            attempt=attempt,
        )

    def _user_procedure(self, method: Method, function: UserFunction, tasks: ScenarioTasks) -> Procedure:
        data_parameter, *others = list(function.parameters) or [""]
        options = method.options
        for option in options:
            if option in ("rng", "level", "statistic"):
                raise self._places.error(method.place_of(option), f"{option} is no name for an option.")
            if option not in others and not function.signature.takes_any:
                cure = suggest(option, [*others, *MethodKeys.model_fields])
                raise self._places.error(method.place_of(option), f"{function} takes no {option!r}. {cure}")
        statistics = method.statistics if "statistic" in function.parameters else []
        with self._places.blame("methods", method.key, about=method.key):
            if data_parameter in ("", "rng"):
                raise ValueError(f"the first argument of {function} must be the data.")
            call = self._arguments.call(function, data_parameter, ["rng", "statistic", "replicate", "truth"], options)
            truth = self._truth_for(call, statistics, tasks) if "truth" in call.changing else None
        gives = tuple(method.keys.gives)
        is_timed = self._study.spec.timing
        if method.keys.batch:
            return BatchProcedure(call, statistics, gives, is_timed, truth, scenario=tasks.samples)
        return UserProcedure(call, statistics, gives, is_timed, truth)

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
