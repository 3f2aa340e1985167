"""The keys of a study. The descriptions go into the JSON Schema, for editors to show."""

import re
import shlex
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError
from pydantic_core import ErrorDetails, PydanticCustomError

from leaveout.errors import InputError, listed, suggest
from leaveout.reporting.keys import Figure, Keys, Label, Labels, Names, Number, Style, Table
from leaveout.reporting.summaries.catalogue import OUTPUT_COLUMNS
from leaveout.reporting.summaries.mcse import RESULT_COLUMNS
from leaveout.study.places import Place as Place
from leaveout.study.places import Places as Places
from leaveout.study.places import dotted


def _whole(value: Any) -> Any:
    """Turn a whole float into an int, since YAML reads 1e4 as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _with_use(value: Any) -> Any:
    return {"use": value} if isinstance(value, str) else value


def _without_file(value: Any) -> Any:
    """Pass over the name of a file of cases. Its rows take its place when the study is loaded."""
    return [] if isinstance(value, str) else value


def _as_text(value: Any) -> Any:
    """Turn an int into text, since many Slurm accounts are numbers."""
    return str(value) if type(value) is int else value


def _with_closed_quotes(flags: str) -> str:
    try:
        shlex.split(flags)
    except ValueError:
        raise PydanticCustomError("open_quote", "flags whose quotes are all closed") from None
    return flags


def _one_word(text: str) -> str:
    if text.split() != [text]:
        raise PydanticCustomError("several_words", "one word")
    return text


SlurmName = Annotated[str, BeforeValidator(_as_text, json_schema_input_type=str | int)]
SlurmWord = Annotated[SlurmName, AfterValidator(_one_word)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_whole)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Levels = Annotated[list[Any], Field(min_length=1)] | Annotated[dict[str, Any], Field(min_length=1)]


class Target(Keys):
    """Run each scenario and method until some summaries are precise enough."""

    min: Annotated[int, Field(ge=10), BeforeValidator(_whole)]
    """The size of the pilot."""
    max: Count
    """The most replicates to run."""
    mcse: Annotated[dict[str, Positive], Field(min_length=1)]
    """The Monte Carlo standard error to reach, by summary."""


class Solve(Keys):
    """Find the value of a factor at which a summary meets a target."""

    factor: str = Field(alias="for")
    """Functions get it like any factor."""
    between: Annotated[list[int | Number], Field(min_length=2, max_length=2)]
    """The lowest and the highest value to try."""
    summary: str
    """One of the study's, which rises or falls with the factor."""
    equals: Number
    whole: bool | None = None
    """Whether it takes whole numbers only. By default it does if both ends are integers at least 10 apart."""

    @property
    def is_whole(self) -> bool:
        low, high = self.between
        if self.whole is None:
            # YAML reads 1e3 as a float, so one end that is written as an integer is enough.
            are_integers = float(low).is_integer() and float(high).is_integer() and int in (type(low), type(high))
            return are_integers and high - low >= 10
        return self.whole


class ShardKeys(Keys):
    """The work in one job. Without it, the first jobs size the rest."""

    replicates: Count = 1000
    scenarios: Count = 1


class Resources(Keys):
    """What a job asks of a cluster. The keys are those of Snakemake's Slurm plugin."""

    mem_mb: Count | None = None
    """Memory, in megabytes."""
    runtime: Count | None = None
    """Time, in minutes."""
    slurm_account: SlurmName | None = None
    slurm_partition: SlurmName | None = None
    slurm_cluster: SlurmName | None = None
    qos: SlurmName | None = None
    constraint: SlurmName | None = None
    """The features that a node must have."""
    cpus_per_task: Count | None = None
    mem_mb_per_cpu: Count | None = None
    """Memory for each core, in place of mem_mb."""
    gpu: Annotated[int, Field(ge=0)] | None = None
    """The number of GPUs."""
    gpu_model: SlurmWord | None = None
    cpus_per_gpu: Count | None = None
    gres: SlurmWord | None = None
    """A generic resource, such as gpu:a100:1."""
    slurm_extra: Annotated[str, AfterValidator(_with_closed_quotes)] | None = None
    """More flags for sbatch."""


class GeneratorKeys(Keys):
    use: str
    """file.py:function."""
    batch: bool = False
    """It asks for `size`, and makes that many replicates along the first axis of each array."""
    repeatable: bool = True
    """With false, one replicate may give another sample each time, and nothing checks that."""
    fixed: bool = False
    """Every replicate may have the same sample, as in a study of one data set."""


class ReservedKeys(Keys):
    """Keys of a method that none of its function's parameters may be named after."""

    gives: Annotated[Names, Field(min_length=1)] = []
    """One call gives these methods, as the outer keys of its result."""
    only: str | None = None
    """A formula of the factors: the scenarios in which it runs."""
    fallback: str | None = None
    """Where it fails, it takes this method's results."""
    batch: bool = False
    """It takes many replicates at once, along the first axis of each array, and returns arrays."""
    resources: Resources | None = None
    """What its jobs ask of a cluster, where that differs from the study's."""
    repeatable: bool = True
    """With false, one replicate may give other results each time, and nothing checks that."""
    python: str | None = None
    """The Python of another environment, which runs this file.py:function. It needs only NumPy."""
    rscript: str | None = None
    """The Rscript that runs this file.R:function, in the place of that on PATH."""


def _offer_builtins(schema: dict[str, Any]) -> None:
    from leaveout.study.builtin_methods import BUILTINS, option_names

    schema["properties"]["use"]["examples"] = list(BUILTINS)
    for use in BUILTINS:
        for name in option_names(use):
            schema["properties"].setdefault(name, {"description": "An option of the built-in methods."})


class MethodKeys(ReservedKeys):
    """A method. Any other key is one of its options."""

    model_config = ConfigDict(extra="allow", json_schema_extra=_offer_builtins)

    use: str
    """A built-in method, or file.py:function."""
    statistics: Names | None = None
    """Take only these statistics."""
    vary: dict[str, Levels] = {}
    """Run once for each value of these options, on the same samples."""
    may_fail: bool = False
    """Go on even if the first 20 replicates of a scenario all fail."""
    timeout: Positive | None = None
    """Seconds after which a replicate fails."""


class StudyKeys(Keys):
    """A simulation study for leaveout."""

    title: str | None = None
    aims: str | None = None
    """What the study is to find out, for the report."""
    seed: Annotated[int, Field(ge=0), BeforeValidator(_whole)] = 1
    replicates: Count | Target
    """A count, or {min, max, mcse}."""
    grid: dict[str, Levels] = {}
    """Factors, crossed. A mapping gives its values labels."""
    cases: Annotated[
        list[dict[str, Any]], BeforeValidator(_without_file, json_schema_input_type=str | list[dict[str, Any]])
    ] = []
    """Rows of factors that vary together, crossed with the grid; or a file that has them as a table."""
    exclude: Names = []
    """A formula of the factors that drops scenarios."""
    constants: dict[str, Any] = {}
    """Named values for functions and formulas."""
    inputs: dict[str, str] = {}
    """Files that functions read, by name."""
    setup: dict[str, str] = {}
    """By name, file.py:function. Each is made once for each scenario, and any function may ask for it."""
    generate: Annotated[
        GeneratorKeys | None, BeforeValidator(_with_use, json_schema_input_type=str | GeneratorKeys | None)
    ] = None
    """file.py:function. Without it, the data are n draws from population."""
    truth: Number | str | list[Number | str] | dict[str, Number | str] | None = None
    """A number, a formula of the factors, file.py:function, or those by statistic or in a list."""
    null_value: Number | str | dict[str, Number | str] = 0.0
    """What a test takes as its null hypothesis: a number, a formula of the factors, or those by statistic."""
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    """The confidence level of every interval and test."""
    statistics: Names | dict[str, str] = []
    """Names or formulas, or {name: formula}."""
    methods: Annotated[
        dict[str, Annotated[MethodKeys, BeforeValidator(_with_use, json_schema_input_type=str | MethodKeys)]],
        Field(min_length=1),
    ]
    """By name: a built-in method, file.py:function, or {use: ..., options}."""
    timing: bool = False
    """Give each method the column `seconds`, which differs from run to run."""
    repeatable: bool = True
    """With false, no function need give the same results twice. That serves for a setup or a truth."""
    per_replicate: dict[str, str] = {}
    """By name, formulas over the statistics of one method in one replicate. Summaries read them as columns."""
    summaries: list[str | dict[str, str]] | dict[str, str] = []
    """Names from the catalogue, name: formula, and name: file.py:function."""
    solve: Solve | None = None
    """`replicates` is then the count to spend on each solution."""
    failures: Literal["own", "common"] = "own"
    """With common, summaries use only the replicates on which every method of the scenario succeeded."""
    common_random_numbers: Names = []
    """Factors whose levels share their random numbers."""
    effects: Names = []
    """Summaries whose variation is to be shared out among the factors."""
    labels: Labels = {}
    """Words to show for names and levels, in all tables and figures. Their own labels go first."""
    style: Style = Field(default_factory=Style)
    """The size, font and formats of all figures. A figure's own style goes first."""
    tables: dict[str, Table] = {}
    figures: dict[str, Figure] = {}
    published: str | None = None
    """A CSV file of printed numbers to check the results against."""
    shard: ShardKeys | None = None
    resources: Resources = Field(default_factory=Resources)

    @property
    def formulas(self) -> dict[str, str]:
        """The summaries that are written as `name: formula` or `name: function`."""
        items = [self.summaries] if isinstance(self.summaries, dict) else self.summaries
        return {name: formula for item in items if isinstance(item, dict) for name, formula in item.items()}


# Errors in the study's own terms

_MODELS: dict[str, type[BaseModel]] = {
    "tables": Table,
    "figures": Figure,
    "labels": Label,
    "style": Style,
    "shard": ShardKeys,
    "resources": Resources,
    "replicates": Target,
    "methods": MethodKeys,
    "generate": GeneratorKeys,
    "solve": Solve,
}
_TYPES_IN_WORDS = {
    "string_type": "text",
    "int_type": "a whole number",
    "float_type": "a number",
    "bool_type": "true or false",
    "list_type": "a list",
    "dict_type": "a mapping",
    "model_type": "a mapping",
    "finite_number": "a finite number",
    "too_short": "a list or mapping with something in it",
}
_TEXT_KEYS = ("where", "labels", "caption")

_LEAVEOUTS_COLUMNS = ("statistic", "method", "replicate", "truth", "error", *RESULT_COLUMNS)
_GIVEN_TO_FUNCTIONS = ("rng", "level", "data")


def validate(values: Mapping[str, Any], spelled: Mapping[str, Any], places: Places) -> StudyKeys:
    try:
        spec = StudyKeys.model_validate(_with_text(values, spelled))
    except ValidationError as error:
        raise explain(error, values, places) from None
    _check_names(spec, places)
    if spec.solve:
        _check_solve(spec, spec.solve, places)
    return spec


def _check_solve(spec: StudyKeys, solve: Solve, places: Places) -> None:
    low, high = solve.between
    with places.blame("solve", "between"):
        if not low < high:
            raise ValueError("the first value must be below the second.")
        if solve.is_whole and not (float(low).is_integer() and float(high).is_integer()):
            raise ValueError("with `whole: true`, both ends must be whole numbers.")
    if isinstance(spec.replicates, Target):
        message = "with `solve`, replicates is the count to spend on each solution. Give one."
        raise places.error(("replicates",), message)
    if solve.factor in spec.common_random_numbers:
        message = f"the MCSE of a solution needs independent values of {solve.factor}. Take it out of this list."
        raise places.error(("common_random_numbers",), message)
    conditions: dict[Place, str] = {("exclude",): " ".join(spec.exclude)}
    for key, method in spec.methods.items():
        conditions["methods", key, "only"] = method.only or ""
    for place, formula in conditions.items():
        if mentions(formula, solve.factor):
            raise places.error(place, f"this cannot use {solve.factor}, which is solved for. Narrow `between` instead.")


def mentions(text: str, name: str) -> bool:
    """Whether the text has the name as a whole word."""
    return bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text))


def _with_text(values: Mapping[str, Any], spelled: Mapping[str, Any]) -> dict[str, Any]:
    """The values, with titles, labels and captions as they are spelled, even where they look like numbers."""
    keys = {key: value for key, value in values.items() if value is not None}
    keys |= {key: spelled[key] for key in ("title", "aims", "labels") if key in keys}
    for kind in ("tables", "figures"):
        if isinstance(keys.get(kind), dict):
            keys[kind] = {name: view_with_text(view, spelled[kind][name]) for name, view in keys[kind].items()}
    return keys


def view_with_text(view: Any, spelled: Any) -> Any:
    if not isinstance(view, dict):
        return view
    return view | {key: spelled[key] for key in _TEXT_KEYS if key in view}


# Keys and types


def explain(failure: ValidationError, values: Mapping[str, Any], places: Places) -> InputError:
    """Turn the most relevant of pydantic's errors into an InputError in the study's terms."""
    located = [(_locate(values, error), error) for error in failure.errors()]
    place, error = max(located, key=lambda pair: _relevance(*pair))
    name = dotted(place)
    if error["type"] == "extra_forbidden":
        model = _model_at(place[:-1])
        keys = [field.alias or key for key, field in model.model_fields.items()]
        return places.error(place, f"there is no key {name!r}. {suggest(place[-1], keys)}")
    if error["type"] == "missing":
        return places.error(place, f"{name or 'the study'} needs the key {error['loc'][-1]!r}. Add it.")
    is_of_type = error["type"].endswith(("_type", "literal_error"))
    errors = [other for its_place, other in located if its_place == place] if is_of_type else [error]
    choices = listed(dict.fromkeys(map(_in_words, errors)), "or")
    is_like_option = place[:1] == ("methods",) and len(place) == 3 and place[2] in ReservedKeys.model_fields
    cure = f" If {place[-1]!r} is a parameter of your function, rename it." if is_like_option else ""
    return places.error(place, f"{name} must be {choices}, not {error['input']!r:.60}.{cure}")


def _model_at(place: Place) -> type[BaseModel]:
    """Return the model of the mapping at a place in a study, or in the keys of one table or figure."""
    match place:
        case ("methods", _, "resources"):
            return Resources
        case ("tables" | "figures", _, key, *_) | (key, *_):
            return Label if key == "caption" else _MODELS[str(key)]
    return StudyKeys


def _in_words(error: ErrorDetails) -> str:
    """What the value should have been."""
    return _TYPES_IN_WORDS.get(error["type"], error["msg"].removeprefix("Input should be "))


def _relevance(place: Place, error: ErrorDetails) -> tuple[bool, int, bool]:
    """Return a sort key that is largest for the error to report.

    Unknown keys rank highest, since a misspelled key also shows as a missing one. Next comes the member of a union that
    got furthest.
    """
    return error["type"] == "extra_forbidden", len(place), not error["type"].endswith("_type")


def _locate(values: Any, error: ErrorDetails) -> Place:
    """Return an error's place: pydantic's location, without its names for the members of a union."""
    place: Place = ()
    for part in error["loc"]:
        is_key = isinstance(values, Mapping) and part in values
        is_index = isinstance(values, list) and part in range(len(values))
        if is_key or is_index:
            place = (*place, part)
            values = values[part]
    return place


# Names that would mean two things


class Declared(NamedTuple):
    name: str
    kind: str
    place: Place


def _declared(spec: StudyKeys) -> list[Declared]:
    declared = [Declared(name, "factor", ("grid", name)) for name in spec.grid]
    declared += [Declared(name, "factor", ("cases", 0, name)) for case in spec.cases[:1] for name in case]
    if spec.solve:
        declared.append(Declared(spec.solve.factor, "factor", ("solve", "for")))
    declared += [Declared(name, "constant", ("constants", name)) for name in spec.constants]
    declared += [Declared(name, "input", ("inputs", name)) for name in spec.inputs]
    declared += [Declared(name, "setup", ("setup", name)) for name in spec.setup]
    declared += [Declared(name, "per_replicate value", ("per_replicate", name)) for name in spec.per_replicate]
    varied = {name: ("methods", key, "vary", name) for key, method in spec.methods.items() for name in method.vary}
    return declared + [Declared(name, "varied option", place) for name, place in varied.items()]


def _check_names(spec: StudyKeys, places: Places) -> None:
    declared = _declared(spec)
    taken = dict.fromkeys([*_LEAVEOUTS_COLUMNS, *OUTPUT_COLUMNS], "a column of the results")
    taken |= dict.fromkeys(_GIVEN_TO_FUNCTIONS, "an argument that functions get")
    taken |= {f"{name}_label": f"the label of {name}" for name, kind, _ in declared if kind == "factor"}
    if spec.timing:
        taken["seconds"] = "the column that `timing` adds"
    if spec.solve:
        taken["solution"] = "a column of solutions.csv"
    if spec.generate and spec.generate.batch:
        taken["size"] = "an argument that a generator with `batch` gets"
    options: dict[str, str] = {}
    for key, method in spec.methods.items():
        options |= dict.fromkeys(method.model_extra or {}, key)
    for name, kind, place in declared:
        if not name.strip():
            raise places.error(place, f"a {kind} needs a name.")
        if name in taken or (name in options and kind != "varied option"):
            other = taken.get(name) or f"an option of the method {options[name]}"
            raise places.error(place, f"the {kind} {name!r} has the name of {other}. Rename it.")
        taken[name] = f"the {kind} {places.describe(place)}"
    for key, method in spec.methods.items():
        for option in sorted(method.vary.keys() & (method.model_extra or {})):
            raise places.error(("methods", key, option), f"{option} is both set and varied. Keep one.")
        if not key.strip():
            raise places.error(("methods", key), "a method needs a name.")


def clashes(spec: StudyKeys, places: Places, method: str) -> dict[str, str]:
    """Return the names that a method's columns may not have, each with its error message."""
    errors = {}
    for name in [*_LEAVEOUTS_COLUMNS, "level"]:
        message = f"{method} returns {name!r}, which leaveout needs. Rename the column."
        errors[name] = str(places.error(("methods", method), message))
    for name, kind, place in _declared(spec):
        message = f"the {kind} {name!r} has the name of a column of {method}. Rename one."
        errors[name] = str(places.error(place, message))
    return errors
