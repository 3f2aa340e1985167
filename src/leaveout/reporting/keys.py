"""The keys of a table and of a figure. The descriptions go into the JSON Schema, for editors to show."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Number = Annotated[float, Field(allow_inf_nan=False)]
Digits = Annotated[int, Field(ge=0, le=8)]
Names = Annotated[list[str], BeforeValidator(_listed, json_schema_input_type=str | list[str])]
LabelList = Annotated[list[str], Field(min_length=1), BeforeValidator(_listed, json_schema_input_type=Any)]
AxisNames = Annotated[list[Literal["x", "y"]], BeforeValidator(_listed, json_schema_input_type=str | list[str])]


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, use_attribute_docstrings=True, defer_build=True)


class View(Keys):
    where: dict[str, LabelList] = {}
    """Keep these levels, in this order."""
    average: Names = []
    """Take the mean over these factors, options or statistics."""
    labels: dict[str, str | dict[str, str]] = {}
    """Words to show for names and levels; or, under a factor's name, for its levels alone."""
    caption: str | None = None
    """Plain text. The default is the study's title."""


class Table(View):
    rows: Names = []
    """Factors, statistic, method or summary."""
    columns: Names = []
    """Factors, statistic, method or summary."""
    mcse: Literal["cell", "range", "none"] = "cell"
    """In brackets in each cell, as a range for each summary in a note, or not shown."""
    digits: Digits | dict[str, Digits] | None = None
    """The decimals of every value; or {summary: decimals}. By default, a value has those that its MCSE supports."""


class Figure(View):
    kind: Literal["line", "lollipop", "nested_loop", "heat", "zip", "distribution", "scatter"] = "line"
    """The last three draw the replicates; the other kinds draw summaries."""
    x: Names = []
    """A factor, or a list nested from outer to inner. In a heat map, the last runs across. In a scatter, a column."""
    y: Names = []
    """A summary, or a list of them. In a distribution or a scatter, a column of the replicates."""
    color: Names = []
    """What colours tell apart."""
    marker: str | dict[str, dict[str, str]] | None = None
    """What markers tell apart; or {factor: {level: shape}}, with shapes such as open, filled and open square."""
    panels: Names = []
    """What panels tell apart. The last name runs across."""
    reference: Number | dict[str, Number] | None = None
    """A line at this value; or {summary: value}."""
    log: AxisNames = []
    """The axes with a logarithmic scale."""

    @property
    def columns(self) -> list[str]:
        """The columns of the replicates that it names."""
        return {"distribution": self.y, "scatter": self.x + self.y}.get(self.kind, [])

    @property
    def draws_replicates(self) -> bool:
        return self.kind in ("zip", "distribution", "scatter")
