import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from reporting.made import crossed, with_option

from leaveout.reporting.cells import SeveralValues
from leaveout.reporting.figures.layout import Shape, arrange_figure
from leaveout.reporting.keys import Figure, Table
from leaveout.reporting.tables.layout import arrange_table


def study():
    return crossed(population=["normal", "gamma"], n=[100, 20, 3], method=["b", "a"], summary=["bias", "rmse"])


def cases():
    """`law` only spells out `family` and `cv`."""
    cells, dimensions = crossed(family=["normal", "gamma"], cv=[0.1, 0.2, 0.5], law=["?"], method=["a", "b"])
    cells = [replace(c, labels=c.labels | {"law": c.labels["family"] + c.labels["cv"]}) for c in cells]
    return cells, dimensions | {"law": list(dict.fromkeys(cell.labels["law"] for cell in cells))}


def drawn(figure):
    return [cell for panel in figure.panels for cells in panel.cells.values() for cell in cells.values()]


def test_levels_keep_the_order_of_the_study_or_of_where():
    table = Table(
        rows=["n"], columns=["method"], where={"population": "gamma", "summary": "bias", "method": ["a", "b"]}
    )
    cells, dimensions = study()
    arranged = arrange_table(table, cells[::-1], dimensions)
    assert arranged.rows == [("100",), ("20",), ("3",)]
    assert arranged.columns == [("a",), ("b",)]
    assert arranged.cells["3", "a"].labels == {"population": "gamma", "n": "3", "method": "a", "summary": "bias"}
    assert arranged.selection.context(["n", "method"]) == ["For population = gamma, summary = bias."]


def test_an_average_has_the_mcse_of_a_mean():
    cells, dimensions = study()
    arranged = arrange_table(Table(average=["population"]), cells, dimensions)
    one, other = (c for c in cells if list(c.labels.values())[1:] == ["20", "a", "rmse"])
    cell = arranged.cells["20", "a", "rmse"]
    assert cell.value == pytest.approx((one.value + other.value) / 2)
    assert cell.mcse == pytest.approx(math.sqrt(one.mcse**2 + other.mcse**2) / 2)


def test_an_average_over_unequal_sets_of_scenarios_says_so():
    cells, dimensions = crossed(k="abc", n=[1, 2])
    remarks = [arrange_table(Table(average=["k"]), part, dimensions).selection.remarks for part in (cells, cells[1:])]
    assert remarks == [("Averaged over k.",), ("Averaged over k, with 2 to 3 values in a mean.",)]


@pytest.mark.parametrize(
    ("table", "levels", "rows", "columns"),
    [
        (Table(), {}, [], ["summary"]),
        (Table(), {"n": [1, 2], "method": "ab"}, ["n"], ["method"]),
        (Table(), {"n": [1, 2], "k": [1], "method": "ab", "summary": "xy"}, ["n", "method"], ["summary"]),
        (Table(rows=["n"]), {"n": [1, 2], "method": "ab", "summary": "xy"}, ["n"], ["method", "summary"]),
        (Table(columns=["n"]), {"n": [1, 2], "method": "ab", "summary": "xy"}, ["method", "summary"], ["n"]),
        (Table(rows=["summary"]), {"summary": "xy"}, ["summary"], []),
    ],
)
def test_default_rows_and_columns(table, levels, rows, columns):
    spec = arrange_table(table, *crossed(**levels)).spec
    assert (spec.rows, spec.columns) == (rows, columns)


def test_a_factor_may_be_left_out_only_while_each_cell_has_one_value():
    assert len(arrange_table(Table(rows=["family", "cv"]), *cases()).cells) == 12
    with pytest.raises(SeveralValues, match="one for each population"):
        arrange_table(Table(rows=["n"]), *study())
    with pytest.raises(SeveralValues, match="one for each population"):
        arrange_figure(Figure(x=["n"], y=["bias"]), *study())


def test_words_under_a_factor_apply_to_it_alone():
    labels = {"cv": "CV", "0.10": "low", "statistic": {"cv": "plain"}}
    words = arrange_table(Table(labels=labels), *crossed(cv=[0.1, 0.2], statistic=["cv", "sd"])).selection.words
    assert words.phrase(["cv", "statistic"], ["0.1", "cv"]) == "CV = low, plain"


@pytest.mark.parametrize(
    ("view", "message"),
    [
        (Table(rows=["popluation"]), "Did you mean 'population'"),
        (Table(rows=["n"], columns=["n"]), "n is used twice"),
        (Table(where={"n": "7"}), "n has no level '7'"),
        (Table(rows=["n"], average=["n"]), "under `average`, and is used again"),
        (Table(average=["method"]), "Show each method apart"),
        (Table(labels={"bais": "Bias"}), "Did you mean 'bias'"),
        (Table(labels={"n": {"7": "seven"}}), "n has no level '7'"),
        (Table(labels={"a": "b"}), "two levels of method as 'b'"),
        (Figure(y=["bais"]), "Did you mean 'bias'"),
        (Figure(y=["bias", "bias"]), "twice"),
        (Figure(y=["bias"], where={"summary": "rmse"}), "which `where` leaves out"),
        (Figure(x=["n"], panels=["n"]), "n is used twice"),
        (Figure(color=["method", "method"]), "method is used twice"),
        (Figure(kind="lollipop", x=["n"], color=["n", "n"]), "n is used twice"),
        (Figure(marker="metod"), "Did you mean 'method'"),
        (Figure(marker={"method": {"c": "open"}}), "no level 'c'"),
        (Figure(marker={"method": {"a": "blob"}}), "no marker shape 'blob'"),
        (Figure(marker={"method": {"a": ""}}), "no marker shape ''"),
        (Figure(marker={"method": {"a": "filled", "b": "circle"}}), "the same marker"),
        (Figure(marker={"method": {}, "n": {}}), "takes one factor"),
        (Figure(x=["population"], panels=["n"], log=["x"]), "numbers above 0"),
        (Figure(x=["population", "n"], log=["x"]), "numbers above 0"),
        (Figure(kind="lollipop", log=["x"]), "needs a line figure"),
        (Figure(log=["y"], reference=0), "no place for the reference 0"),
        (Figure(kind="zip", x=["n"], reference=0), "no use for x or reference"),
        (Figure(kind="zip", panels=["summary"]), "no use for summary"),
        (Figure(kind="zip", panels=["method"]), "one for each population and n"),
    ],
)
def test_what_cannot_be_shown_is_refused_with_the_cause(view, message):
    with pytest.raises(ValueError, match=message):
        (arrange_table if isinstance(view, Table) else arrange_figure)(view, *study())


@pytest.mark.parametrize(
    ("figure", "message"),
    [
        (Figure(color=["k"]), "200 colours"),
        (Figure(panels=["k"]), "200 panels"),
        (Figure(kind="lollipop", x=["k"]), "200 places along x"),
        (Figure(x=["k"], log=["x"]), "numbers above 0"),
    ],
)
def test_a_figure_that_could_not_be_read_is_refused(figure, message):
    with pytest.raises(ValueError, match=message):
        arrange_figure(figure, *crossed(k=range(200)))


def test_the_default_figure_has_curves_by_method_in_panels():
    roles = arrange_figure(Figure(), *study()).roles
    assert (roles.x, roles.color, roles.panels) == (["n"], ["method"], ["summary", "population"])
    roles = arrange_figure(Figure(), *cases()).roles
    assert (roles.x, roles.color, roles.panels) == (["cv"], ["method"], ["family"])
    assert arrange_figure(Figure(kind="nested_loop"), *study()).roles.x == ["population", "n"]


@given(
    kind=st.sampled_from(["line", "lollipop", "nested_loop", "zip"]),
    factors=st.lists(st.tuples(st.sampled_from([1, 2, 3, 7, 40]), st.booleans()), max_size=5),
    counts=st.tuples(*[st.sampled_from([1, 2, 9, 30])] * 3),
)
@pytest.mark.slow
def test_defaults_suit_any_study_and_say_what_they_leave_out(kind, factors, counts):
    levels = dict(zip(["statistic", "method", "summary"], ([f"l{i}" for i in range(c)] for c in counts), strict=True))
    for index, (count, is_numeric) in enumerate(factors):
        if math.prod(map(len, levels.values())) * count <= 3000:
            levels[f"f{index}"] = [i if is_numeric else f"v{i}" for i in range(count)]
    cells, dimensions = crossed(**levels)
    figure = arrange_figure(Figure(kind=kind), cells, dimensions)
    whole = len(cells) // counts[2] if kind == "zip" else len(cells)
    assert (len(drawn(figure)) < whole) == any("Only the first" in remark for remark in figure.selection.remarks)
    assert len(figure.panels) <= 18
    assert len(arrange_table(Table(), cells, dimensions).cells) == len(cells)


def test_an_arrangement_does_not_depend_on_the_values():
    cells, dimensions = study()
    planned = [replace(cell, value=math.nan, mcse=math.nan, n_used=0) for cell in cells]
    before, after = (arrange_figure(Figure(log=["y"]), given, dimensions) for given in (planned, cells))
    assert [cell.labels for cell in drawn(before)] == [cell.labels for cell in drawn(after)]


def test_a_method_without_the_option_along_x_is_a_flat_line():
    figure = arrange_figure(Figure(x=["B"], panels=["n"]), *with_option())
    jackknife, bootstrap = ([cell.value for cell in line.values()] for line in figure.panels[0].cells.values())
    assert figure.positions == [("100",), ("400",)]
    assert jackknife[0] == jackknife[1]
    assert bootstrap[0] != bootstrap[1]


def test_a_method_without_the_option_keeps_its_own_row_and_series():
    assert arrange_table(Table(rows=["B", "n"]), *with_option()).rows[0] == ("", "10")
    figure = arrange_figure(Figure(x=["n"], color=["method", "B"]), *with_option())
    assert [line.label for line in figure.series] == ["jackknife", "bootstrap, B = 100", "bootstrap, B = 400"]


def test_an_option_follows_its_method_in_a_default_table():
    assert arrange_table(Table(), *with_option()).spec.rows == ["n", "B"]
    arranged = arrange_table(Table(columns=["n"]), *with_option())
    assert arranged.rows == [("jackknife", ""), ("bootstrap", "100"), ("bootstrap", "400")]


def test_a_result_of_no_statistic_is_never_shown_as_one_of_a_statistic():
    cells, dimensions = crossed(n=[1, 2], statistic=["", "mean", "sd"], method=["own", "jack"])
    cells = [cell for cell in cells if (cell.labels["statistic"] == "") == (cell.labels["method"] == "own")]
    dimensions |= {"statistic": ["mean", "sd"]}
    table = arrange_table(Table(where={"statistic": "sd"}), cells, dimensions)
    assert {cell.labels["method"] for cell in table.cells.values()} == {"jack"}
    assert len(drawn(arrange_figure(Figure(x="n", panels="statistic"), cells, dimensions))) == len(cells)


def test_shapes_are_as_chosen_and_otherwise_all_differ():
    figure = Figure(marker={"method": {"a": "open", "c": "filled"}})
    shapes = [line.shape for line in arrange_figure(figure, *crossed(n=[1, 2], method="abcd")).series]
    assert (shapes[0], shapes[2]) == (Shape("circle", False), Shape("circle", True))
    assert len(set(shapes)) == 4
    assert len({line.shape for line in arrange_figure(Figure(), *crossed(n=[1, 2], method=range(24))).series}) == 24


@pytest.mark.parametrize(
    ("levels", "log", "is_numeric"),
    [
        ([3, 20, 100], [], True),
        ([100, 20, 3], [], True),
        ([20, 3, 100], [], False),
        ([20, 3, 100], ["x"], True),
        (["500", "1_000"], [], True),
        (["5_10", "10_20"], [], False),
        (["100_200", "200_400"], [], False),
    ],
)
def test_numbers_stand_on_a_scale_unless_that_would_reorder_them(levels, log, is_numeric):
    assert arrange_figure(Figure(x=["n"], log=log), *crossed(n=levels)).is_numeric == is_numeric


def test_an_average_over_some_levels_says_which():
    arranged = arrange_table(Table(where={"n": ["3", "20"]}, average=["n", "population"]), *study())
    assert arranged.selection.remarks == ("Averaged over n (3, 20) and population.",)
