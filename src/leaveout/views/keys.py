"""The keys of a table and of a figure. The descriptions go into the JSON Schema, for editors to show."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Number = Annotated[float, Field(allow_inf_nan=False)]
Names = Annotated[list[str], BeforeValidator(_listed, json_schema_input_type=str | list[str])]
LabelList = Annotated[list[str], Field(min_length=1), BeforeValidator(_listed, json_schema_input_type=Any)]
AxisNames = Annotated[list[Literal["x", "y"]], BeforeValidator(_listed, json_schema_input_type=str | list[str])]


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, use_attribute_docstrings=True, defer_build=True)


class View(Keys):
    where: dict[str, LabelList] = {}
    """Keep these levels, in this order."""
    average: Names = []
    """Take the mean over these factors."""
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


class Figure(View):
    kind: Literal["line", "lollipop", "nested_loop", "zip"] = "line"
    """A zip plot draws the replicates' intervals; the other kinds draw summaries."""
    x: Names = []
    """A factor, or a list nested from outer to inner."""
    y: Names = []
    """A summary, or a list of them."""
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
