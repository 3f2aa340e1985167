import contextlib
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import leaveout as lo
from leaveout.errors import Unsupported
from leaveout.formula.evaluate import evaluate
from leaveout.formula.nodes import FormulaError
from leaveout.formula.parse import parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 * 3^2", 18),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("(2^3)^2", 64),
        ("8 / 4 / 2 - 1 - 1", -1),
        ("8 - (4 - 2)", 6),
        ("1 < 2 <= 2 != 3", 1),
        ("1 < 3 < 2", 0),
        ("not 1 > 2 and (0 or 2)", 1),
        ("round(2.6) + abs(-1) + sqrt(4) + log(exp(1)) + atanh(0)", 7),
        ("maximum(2, 3) * minimum(-1, 5)", -3),
        ("if_else(1 > 2, 0 / 0, 7) + if_else(2, 1, log(-1))", 8),
        ("(1 + 1 in (3, 4 / 2)) + (2 in (2)) + (2 not in (1, 3,)) + (not 2 in (2, 3))", 3),
        (" 1e2\n+ .5 + 007", 107.5),
        ("1 / 0", np.inf),
        ("9^9^9^9", np.inf),
        ("+".join(["1"] * 900), 900),
    ],
)
def test_arithmetic_follows_the_usual_precedence(text, value):
    assert evaluate(parse(text), {}) == value


def test_a_comparison_with_an_undefined_value_is_undefined():
    with pytest.raises(ValueError, match="not finite in row 1 "):
        lo.jackknife([1, -1, 2], "mean(log(x) > 0)")


@pytest.mark.parametrize(
    "name", ["lambda", "µ", "True", "_0", "mean", "in", "a.b", "`E.SE.hat`", "`a^b (kg)`", "`and`"]
)
def test_a_column_may_have_any_name(name):
    assert lo.jackknife({name.strip("`"): [1, 2, 6]}, f"mean({name})").estimate == 3


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("mean(maximum(x, 0.2))", lambda x: np.maximum(x, 0.2).mean()),
        ("mean(if_else(x > 0, log(x), -1))", lambda x: np.mean([np.log(v) if v > 0 else -1 for v in x])),
        ("mean(round(x) in (-1, 1))", lambda x: np.isin(x.round(), [-1, 1]).mean()),
        ("maximum(mean(x), 0.01)", lambda x: max(x.mean(), 0.01)),
        ("minimum(sd(x), 1 + mean(x))", lambda x: min(x.std(ddof=1), 1 + x.mean())),
        (
            "if_else(mean(x) > 0.01, sd(x), var(x) + 1)",
            lambda x: x.std(ddof=1) if x.mean() > 0.01 else x.var(ddof=1) + 1,
        ),
    ],
)
def test_a_choice_is_jackknifed_as_by_brute_force(formula, function):
    x = np.random.default_rng(1).normal(size=30)
    x = (x - x.mean()) / x.std(ddof=1)  # so that leaving out a row can change the choice
    expected = [function(np.delete(x, row)) for row in range(len(x))]
    result = lo.jackknife(x, formula)
    assert result.replicates == pytest.approx(expected)
    assert result.se == pytest.approx(np.std(expected) * np.sqrt(len(x) - 1))


def test_text_can_be_among_choices():
    assert lo.jackknife({"g": list("abcab")}, "mean(g in ('a', 'c'))").estimate == 0.6


def test_a_formula_that_was_used_takes_the_levels_of_other_data():
    y = [1.0, 2.0, 4.0, 8.0, 3.0, 7.0, 5.0, 9.0]
    for labels, difference in [("aaaabbbb", 2.25), ("ccccbbbb", -2.25)]:
        result = lo.jackknife({"g": list(labels), "y": y}, "ols(y ~ g)")
        assert dict(zip(result.names, result.estimate, strict=True))[f"g[T.{max(labels)}]"] == pytest.approx(difference)


def test_a_pickled_formula_has_no_hash_of_this_process():
    text = "sd(pickled) / mean(pickled, where=pickled > 0)"
    unused = pickle.dumps(parse(text, of_data=True))
    lo.jackknife({"pickled": [1.0, 2.0, 4.0, 8.0]}, text)
    assert pickle.dumps(parse(text, of_data=True)) == unused


def test_a_long_sum_of_reducers_is_not_deep():
    assert lo.jackknife([1, 2, 6], "+".join(["sum(x)"] * 280)).estimate == 9 * 280


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').system('true')", "cannot read"),
        ("x.__class__.__base__", "cannot read"),
        ("mean(E.SE.hat)", "in backticks"),
        ("ols(x ~ E.SE.hat)", "in backticks"),
        ("mean(x.1)", "in backticks"),
        ("mean(x)()", "cannot read"),
        ("eval(x)", "no function 'eval'"),
        ("[x for x in x]", "cannot be used"),
        ("lambda: 1", "cannot be used"),
        ("mean(*x)", "cannot read"),
        ("mean(**x)", "cannot read"),
        ("quantile(x, p=0.5)", "without names"),
        ("mean(x), sd(x)", "one expression"),
        ("...", "cannot read"),
        ("()", "cannot read"),
        ("", "cannot read"),
        ("2(x)", "cannot read"),
        ("mean(x) / / 2", "cannot read"),
        ("mean(x\0)", "cannot be used"),
        ("mean(x\ud800)", "cannot be used"),
        ("1e999", "too large"),
        ("maen(x)", "Did you mean 'mean'"),
        ("maen", "Did you mean 'mean'"),
        ("mean(z)", "no column 'z'"),
        ("corr", "needs 2 columns"),
        ("mean(max(x, 0))", "write maximum"),
        ("maximum(x)", "write max"),
        ("mean(if_else(x, 1))", "takes 3 arguments"),
        ("mean(x in ())", "cannot read"),
        ("mean(x in [1, 2])", r"write a in \(1, 2\)"),
        ("mean(0 < x in (1, 2))", "cannot read"),
        ("corr(x)", "takes 2 arguments"),
        ("quantile", "needs a proportion"),
        ("quantile(x, 50)", "from 0 to 1"),
        ("quantile(x, x)", "must be a number"),
        ("quantile(x, mean(1))", "must be a number"),
        ("trimmed_mean(x, 0.5)", "under 0.5"),
        ("x - mean(x)", "Reduce it"),
        ("1 + 1", "does not use the data"),
        ("sum(1)", "does not use the data"),
        ("mean(x)" + " " * 2000, "2,000 characters"),
        ("(" * 51 + "x" + ")" * 51, "50 levels"),
        ("-" * 1900 + "x", "50 levels"),
        ("x" + "^x" * 900, "50 levels"),
        ("not " * 400 + "x", "50 levels"),
        ("cv(" * 45 + "x" + ")" * 45, "too large"),
        ("(1<" * 40 + "x" + "<1)" * 40, "too large"),
    ],
)
def test_a_bad_formula_is_refused_with_its_cause(text, message):
    with pytest.raises(ValueError, match=f"^statistic: .*{message}"):
        lo.jackknife([1, 2, 3, 4], text)


WORDS = "x y z 0 1 0.5 1e308 ( ( ) ) , . ` ' + - * / ^ ** < == and or not mean( sd( cv( corr( quantile( log( sum("
WORDS += " ols( logit( ols(y~x) ~ : C( I( [x] [ ] where= count( auc( gini( spearman( 'a'"
WORDS += " | poisson( offset( ols(y~x| C(x, in maximum( if_else( lag( lag(x)"


TERMS = "x z g 0 1 offset(z) offset(g) offset() C(z,1) C(g,'a') C(g,'c') C(g,x) C(z,-1) I(x>2) (x|g) (x+z) eval(x)"
JOINED_TERMS = st.lists(st.tuples(st.sampled_from("++||:*-,^"), st.sampled_from(TERMS.split())), max_size=4)


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
@given(st.sampled_from(["ols", "poisson", "logit"]), st.sampled_from(TERMS.split()), JOINED_TERMS)
def test_any_terms_give_finite_coefficients_or_a_value_error(model, first, others):
    data = {"y": [1, 0, 0, 1, 1, 1, 0, 1], "x": [1, 2, 4, 3, 1, 5, 2, 7], "z": [1, 2] * 4, "g": list("aaaabbbb")}
    with contextlib.suppress(FormulaError, Unsupported):
        text = f"{model}(y ~ {first} {' '.join(sign + term for sign, term in others)})"
        if "offset(g)" in text:
            with pytest.raises(ValueError, match=r"^statistic: |must hold numbers"):
                lo.jackknife(data, text)
        else:
            assert np.isfinite(lo.jackknife(data, text).estimate).all()


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
@given(st.lists(st.sampled_from(WORDS.split())).map(" ".join) | st.text())
def test_any_text_gives_finite_numbers_or_a_value_error(text):
    with contextlib.suppress(FormulaError):
        parse(text, allow_text=True)
    with contextlib.suppress(ValueError):
        result = lo.jackknife([[1, 2], [2, 1], [3, 5], [7, 4]], text)
        assert np.isfinite([result.estimate, result.se]).all()


STEPS = st.sampled_from(
    ["", ",0", ",2", ",1+1", ",-1", ",0.5", ",x", ",99", ",'a'", ",exit()", ",lag(x)", ",1,1", ",k=1"]
)
LAGGED = st.recursive(
    st.sampled_from(["x", "y", "2", "'a'", "mean(x)", "x>y", "__import__('os')", "x.real", ""]),
    lambda inner: st.builds("lag({}{})".format, inner, STEPS) | st.builds("abs({} - {})".format, inner, inner),
    max_leaves=4,
)


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
@given(
    st.sampled_from(["mean({})", "ols(y ~ {})", "ols({} ~ y)", "mean(x, where={})", "quantile(x, {})", "{}"]), LAGGED
)
def test_any_lags_give_finite_numbers_or_a_value_error(form, operand):
    data = np.random.default_rng(1).normal(size=(12, 2))
    with contextlib.suppress(ValueError):
        assert np.isfinite(lo.jackknife(data, form.format(operand), scheme=lo.MovingBlocks()).estimate).all()
