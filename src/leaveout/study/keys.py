"""The keys of a study. The descriptions go into the JSON Schema, for editors to show."""

import shlex
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field
from pydantic_core import PydanticCustomError

from leaveout.reporting.keys import Figure, Keys, Labels, Names, Number, Style, Table
from leaveout.study.places import Place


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


DEFAULT_SUMMARIES = ("bias", "empirical_se", "rmse", "coverage", "rejection")
"""The summaries of a study that names none. It gets those that its methods can give."""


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
    def summary_entries(self) -> list[tuple[Place, str, str | None]]:
        """The place, the name and the formula or function of each summary. One that is only named has None."""
        if isinstance(self.summaries, dict):
            return [(("summaries", name), name, formula) for name, formula in self.summaries.items()]
        return [
            (("summaries", index, name), name, formula)
            for index, item in enumerate(self.summaries)
            for name, formula in ([(item, None)] if isinstance(item, str) else item.items())
        ]

    @property
    def formulas(self) -> dict[str, str]:
        """The summaries that are written as `name: formula` or `name: function`."""
        return {name: formula for _, name, formula in self.summary_entries if formula is not None}
