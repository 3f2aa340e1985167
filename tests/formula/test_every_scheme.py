"""Each closed form equals recomputation under every scheme, with weights of 0, ties, offsets and near-collinearity."""

import brute_weighted as slow
import numpy as np
import pytest

import leaveout as lo
from leaveout.resampling.jackknife import Jackknife

pytestmark = pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
N = 48


def data_from(seed):
    rng = np.random.default_rng(seed)
    x = rng.integers(0, 9, N) / 2
    return {
        "row": np.arange(N),
        "x": x,
        "far": 1e7 + x + rng.integers(0, 4, N),
        "z": rng.normal(size=N),
        "b": rng.permutation(np.arange(N) % 2),
        "k": rng.poisson(2, N),
        "w": rng.gamma(2, size=N) * (rng.random(N) > 0.1),
        "h": rng.permutation(np.arange(N) % 3),
        "c": rng.integers(0, 7, N),
        "arm": np.where(rng.random(N) < 0.8, "A", "B"),
        "twin": x + 1e-5 * rng.normal(size=N),
    }


def definitions(d, w, are_weighted):
    """By formula. A weight counts copies of its row unless the rows `are_weighted`."""
    n = np.count_nonzero(w) if are_weighted else w.sum()
    x, z, far, b = d["x"], d["z"], d["far"], d["b"]
    ones = np.ones(len(x))
    roots = np.sqrt(w)
    twins = np.linalg.lstsq(np.transpose([ones, x, d["twin"]] * roots), z * roots)[0]
    return {
        "mean(far{})": slow.mean(far, w),
        "sum(z{})": np.sum(w * z),
        "var(far{})": slow.cov(far, far, w, n),
        "cv(x{})": np.sqrt(slow.cov(x, x, w, n)) / slow.mean(x, w),
        "sd_mle(z{})": np.sqrt(slow.cov(z, z, w, 2) / 2),
        "cov(far, z{})": slow.cov(far, z, w, n),
        "corr(far, x{})": slow.corr(far, x, w),
        "skewness(far{})": slow.standardised(far, w, 3),
        "kurtosis(x{})": slow.standardised(x, w, 4),
        "min(z{})": z.min(),
        "max(z{})": z.max(),
        "trimmed_mean(far, 0.2{})": slow.trimmed_mean(far, w, 0.2),
        "auc(b, far{})": slow.auc(b, far, w),
        "gini(x{})": slow.gini(x, w),
        "1e7 * gini(far{})": 1e7 * slow.gini(far, w),
        "spearman(x, far{})": slow.spearman(x, far, w),
        "ols(z ~ far + x{})[far]": np.linalg.lstsq(np.transpose([ones, far - 1e7, x] * roots), z * roots)[0][1],
        "ols(z ~ x + twin{})[twin]": twins[2],
        "logit(b ~ z{})[z]": slow.glm([ones, z], b, w, "logit")[1],
        "poisson(k ~ far{})[far]": slow.glm([ones, far - 1e7], d["k"], w, "poisson")[1],
    }


def recomputed(data, weights, domain, has_weights, is_rescaled):
    counts = (weights > 0) & (data["arm"] == "A" if domain else True)
    d = {name: column[counts] for name, column in data.items()}
    w = weights[counts]
    values = definitions(d, w, is_rescaled)
    for name, column, p in [("median(x{})", "x", 0.5), ("quantile(z, 0.25{})", "z", 0.25)]:
        copies = d[column] if is_rescaled else np.repeat(d[column], w.astype(int))
        values[name] = slow.quantile(d[column], w, p) if has_weights else np.quantile(copies, p)
    values = {name.format(', where=arm == "A"' if domain else ""): value for name, value in values.items()}
    return values | {'count(where=arm == "A")' if domain else "count()": w.sum()}


def raw_replicates(result):
    """The statistic itself on each replicate, where the default jackknife rescales it or makes it linear."""
    core = result._core
    if not isinstance(core, Jackknife):
        return result.replicates
    (replicates,) = Jackknife(core.statistic, core.scheme, core.seeds, is_textbook=True).replicates
    return replicates.values[:, 0].T


SCHEMES = {
    "rows": None,
    "clusters": lo.Clusters("c"),
    "blocks": lo.MovingBlocks(3),
    "threshold": lo.Threshold(2),
    "subsets": lo.DeleteD(5, n_subsets=12),
    "strata": lo.Strata("h"),
    "strata of clusters": lo.Strata("h", "c"),
    "fpc": lo.Strata("h", "c", fpc=20),
}
CASES = [("jackknife", scheme, None) for scheme in SCHEMES]
CASES += [("bootstrap", scheme, None) for scheme in SCHEMES if scheme not in ("subsets", "fpc")]
CASES += [(use, scheme, "w") for use in ("jackknife", "bootstrap") for scheme in ("rows", "clusters", "strata", "fpc")]


@pytest.mark.parametrize("domain", [False, True])
@pytest.mark.parametrize(("use", "scheme", "weights"), CASES)
def test_every_reducer_equals_its_definition(use, scheme, weights, domain):
    data = data_from(CASES.index((use, scheme, weights)))
    if scheme == "threshold":  # which cuts by the first column
        data["row"] = data["far"] + np.arange(N) * 1e-6
    row_of = {key: row for row, key in enumerate(data["row"])}
    seen = []

    def spy(rows, weights=1.0):
        seen.append(np.bincount([row_of[key] for key in rows["row"]], np.ones(len(rows["row"])) * weights, N))
        return seen[-1]

    options = {"scheme": SCHEMES[scheme], "weights": weights, "rng": 1} | (
        {"n_resamples": 8} if use == "bootstrap" else {}
    )
    is_rescaled = bool(weights) or (use == "jackknife" and isinstance(SCHEMES[scheme], lo.Strata))
    all_weights = raw_replicates(getattr(lo, use)(data, spy if is_rescaled else lambda rows: spy(rows), **options))
    whole = recomputed(data, seen[0], domain, weights, is_rescaled)
    result = getattr(lo, use)(data, list(whole), **options)
    replicates = raw_replicates(result)
    expected = np.array([list(recomputed(data, w, domain, weights, is_rescaled).values()) for w in all_weights])
    for index, name in enumerate(whole):
        tolerance = 1e-7 * np.ptp(expected[:, index]) + 1e-14 * abs(whole[name])
        np.testing.assert_allclose(result.estimate[index], whole[name], 0, tolerance + 1e-13, err_msg=name)
        np.testing.assert_allclose(replicates[:, index], expected[:, index], 0, tolerance + 1e-13, err_msg=name)


@pytest.mark.parametrize(
    "formula", ["mean(x, where=k > 0)", "auc(b, x)", "gini(x)", "median(z, where=k > 0)", "ols(z ~ x)[x]"]
)
def test_leaving_two_out_equals_a_jackknife_of_each_jackknife(formula):
    data = {name: column[:14] for name, column in data_from(1).items()}
    textbook = lo.DeleteD(1)
    rests = [{name: np.delete(column, row) for name, column in data.items()} for row in range(14)]
    inner = [lo.jackknife(rest, formula, scheme=textbook).se for rest in rests]
    assert lo.jackknife(data, formula, scheme=textbook).se_of_se == pytest.approx(np.sqrt(13 * np.var(inner)), rel=1e-9)


@pytest.mark.parametrize(
    "formula", ["mean(x)", "sum(x)", "var(x)", "gini(x)", "median(x)", "auc(b, x)", "ols(x ~ z)[z]"]
)
@pytest.mark.parametrize("huge", ["x", "w"])
def test_an_outlier_leaves_no_trace_once_it_is_left_out(formula, huge):
    data = data_from(2)
    data["w"][0] = 1
    data[huge][0] = 1e14
    rest = {name: column[1:] for name, column in data.items()}
    expected = lo.jackknife(rest, formula, weights=rest["w"] * N / (N - 1)).estimate
    assert raw_replicates(lo.jackknife(data, formula, weights="w"))[0, 0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("scheme", [None, lo.Clusters("c"), lo.Strata("h"), lo.Strata("h", "c")])
@pytest.mark.parametrize(("p", "outliers", "weights"), [(0, 1, "w"), (0.1, 20, "w"), (0.1, 40, "one"), (0.49, 0, "w")])
def test_a_trimmed_mean_of_many_weighted_rows_equals_its_definition(scheme, p, outliers, weights):
    rng = np.random.default_rng(1)
    rows = np.arange(400)
    x = np.where(rows < outliers, -1e14, rng.normal(size=400).round(1))
    w = rng.gamma(2, size=400) * (rows % 9 != 8) if weights == "w" else np.ones(400)
    data = {"x": x[::-1], "h": rows % 5, "c": rows % 100}
    options = {"weights": w[::-1], "scheme": scheme}

    def definition(rows, weights):
        order = np.argsort(rows["x"])
        shares = np.diff(np.clip(np.r_[0, np.cumsum(weights[order])] / weights.sum(), p, 1 - p))
        return np.average(rows["x"][order], weights=shares * (shares > 1e-13))

    ours, expected = (raw_replicates(lo.jackknife(data, f, **options)) for f in (f"trimmed_mean(x, {p})", definition))
    np.testing.assert_allclose(ours, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("clusters", [None, "c"])
def test_least_squares_in_large_and_small_strata_equals_a_refit(clusters):
    rng = np.random.default_rng(1)
    rows = np.arange(300)
    data = {"y": rng.normal(size=300), "x": rng.normal(size=300), "z": rng.normal(size=300), "alone": rows == 290}
    data |= {"h": np.maximum(rows - 188, 0) // 8, "c": np.where(rows < 196, rows // 2, rows // 3)}
    options = {"weights": rng.gamma(2, size=300), "scheme": lo.Strata("h", clusters)}

    def refit(d, weights):
        roots = np.sqrt(weights)
        return np.linalg.lstsq(
            np.transpose([roots, *(d[name] * roots for name in ("x", "z", "alone"))]), d["y"] * roots
        )[0][1]

    ours, expected = (raw_replicates(lo.jackknife(data, f, **options)) for f in ("ols(y ~ x + z + alone)[x]", refit))
    np.testing.assert_allclose(ours, expected, atol=1e-12)


def test_what_is_undefined_outside_a_domain_does_not_matter():
    x = np.array([-1, 0, 1, 2, 4, 8.0])
    assert lo.jackknife(x, "mean(log(x), where=x > 0)").estimate == pytest.approx(np.log(64) / 4)


def test_a_reducer_inside_a_reducer_is_weighted_too():
    d = data_from(3)
    _, se, _ = slow.stratified_jackknife(
        lambda w: slow.mean(abs(d["z"] - slow.mean(d["z"], w)), w), d["w"], d["h"], d["c"]
    )
    result = lo.jackknife(d, "mean(abs(z - mean(z)))", weights="w", scheme=lo.Strata("h", "c"))
    assert result.se == pytest.approx(se, rel=1e-10)


def test_printed_values():
    ranked = {"y": [0, 0, 1, 0, 1, 1, 0, 1, 1, 0], "score": [0.1, 0.4, 0.35, 0.8, 0.8, 0.9, 0.2, 0.6, 0.4, 0.3]}
    auc = lo.jackknife(ranked, "auc(y, score)")
    gini = lo.jackknife([1, 2, 2, 3, 10], "gini")
    assert [auc.estimate, auc.se, gini.estimate, gini.se] == pytest.approx(
        [0.8, 0.1643167673, 0.4222222222, 0.1972663525]
    )
    assert lo.jackknife([1, 2, 3, 4], "median", weights=[0.1] * 4).estimate == 2
