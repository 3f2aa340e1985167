"""The keys of a table and of a figure. The descriptions go into the JSON Schema, for editors to show."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from leaveout.reporting.labels import as_text, with_latex


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


Number = Annotated[float, Field(allow_inf_nan=False)]
Digits = Annotated[int, Field(ge=0, le=8)]
_ONE_OR_MORE = BeforeValidator(_listed, json_schema_input_type=str | list[str])
Names = Annotated[list[str], _ONE_OR_MORE]
LabelList = Annotated[list[str], Field(min_length=1), BeforeValidator(_listed, json_schema_input_type=Any)]
AxisNames = Annotated[list[Literal["x", "y"]], _ONE_OR_MORE]
FigureFormats = Annotated[list[Literal["pdf", "png", "svg", "eps", "tiff", "tex"]], _ONE_OR_MORE]
TableFormats = Annotated[list[Literal["tex", "md", "csv", "docx"]], _ONE_OR_MORE]
USUAL_DPI = 200
_PRINT_DPI = 300
Best = Literal["min", "max"] | Number


class Keys(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, use_attribute_docstrings=True, defer_build=True)


class Label(Keys):
    """A label or a caption in two forms."""

    text: str
    """For Markdown, CSV, Word and the report."""
    latex: str
    """For .tex files and figures."""

    def __str__(self) -> str:
        return with_latex(self.text, self.latex)


Labels = dict[str, str | dict[str, str | Label]]
"""Words by name or level. A mapping has the two forms of one label, or else the labels of one factor's levels."""


class Style(Keys):
    """How a figure is sized and saved."""

    width: Annotated[float, Field(ge=30, le=1000)] | None = None
    """In millimetres. By default, the panels decide it."""
    height: Annotated[float, Field(ge=20, le=1000)] | None = None
    """In millimetres. By default, the panels decide it."""
    font_size: Annotated[float, Field(ge=4, le=36)] | None = None
    """The size of all text, in points."""
    font: str | None = None
    """The name of an installed font."""
    dpi: Annotated[int, Field(ge=50, le=2400)] | None = None
    """The pixels to an inch of PNG and TIFF files."""
    formats: FigureFormats = []
    """The files to write besides PDF and PNG."""
    note: bool = True
    """With false, the note goes into the caption, and not under the figure."""

    @property
    def resolution(self) -> int:
        """Its `dpi`, or the default."""
        return self.dpi or (_PRINT_DPI if self.width else USUAL_DPI)

    def over(self, other: Self) -> Self:
        """Return this style, with the other's value for each key that it leaves out."""
        return other.model_copy(update=self.model_dump(exclude_unset=True))


class View(Keys):
    where: dict[str, LabelList] = {}
    """Keep these levels, in this order."""
    average: Names = []
    """Take the mean over these factors, options or statistics."""
    labels: Labels = {}
    """Words to show for names and levels; or, under a factor's name, for its levels alone."""
    caption: str | Label | None = None
    """Plain text, or {text, latex}. The default is the study's title."""
    _study_labels: Labels = {}

    @property
    def study_labels(self) -> Labels:
        """The labels for all of the study's views. Its own go first."""
        return self._study_labels

    def with_study_labels(self, labels: Labels) -> Self:
        view = self.model_copy()
        view._study_labels = labels
        return view

    @property
    def replicate_columns(self) -> list[str]:
        """The columns of the replicates that it names."""
        return []


class Table(View):
    rows: Names = []
    """Factors, statistic, method or summary."""
    columns: Names = []
    """Factors, statistic, method or summary."""
    mcse: Literal["cell", "range", "none"] = "cell"
    """In brackets in each cell, as a range for each summary in a note, or not shown."""
    digits: Digits | dict[str, Digits] | None = None
    """The decimals of every value; or {summary: decimals}. By default, a value has those that its MCSE supports."""
    bold: Best | dict[str, Best] | None = None
    """What makes a method the best: min, max, or the number to be nearest to; or {summary: one of those}."""
    formats: TableFormats = []
    """The files to write besides LaTeX, Markdown and CSV."""

    def aim(self, summary: str) -> Best | None:
        """What `bold` takes as the best of a summary, if it marks that one."""
        return self.bold.get(summary) if isinstance(self.bold, dict) else self.bold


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
    limits: dict[str, list[Number | None]] = {}
    """{y: [low, high]}, and likewise for x or a summary. A value beyond them is marked at the edge."""
    style: Style = Field(default_factory=Style)
    """Its size, font and formats, where they differ from the study's."""

    def in_study(self, labels: Labels, style: Style) -> Self:
        """Return the figure with its study's labels and style, where it has none of its own."""
        return self.with_study_labels(labels).model_copy(update={"style": self.style.over(style)})

    def caption_with(self, note: str, title: str) -> str:
        """Return its caption, or else the study's title, followed by any note that is not drawn."""
        caption = str(self.caption or title)
        stop = "" if as_text(caption).rstrip().endswith((".", "?", "!")) else "."
        return f"{caption}{stop} {note}" if note else caption

    @property
    def formats(self) -> list[str]:
        """The formats that it asks for. A note that is not drawn needs the caption of a .tex file."""
        return [*self.style.formats] if self.style.note else [*self.style.formats, "tex"]

    @property
    def replicate_columns(self) -> list[str]:
        return {"distribution": self.y, "scatter": self.x + self.y}.get(self.kind, [])

    @property
    def draws_replicates(self) -> bool:
        return self.kind in ("zip", "distribution", "scatter")
