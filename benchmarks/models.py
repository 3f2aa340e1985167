"""Regression, A/B tests and ranks beside the tools that analysts use for them. Each pair must give the same number."""

import os
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # threads that only spin would count as CPU time

import numpy as np
import pandas as pd
from measure import chosen, command_cost, cpu_seconds, print_table

import leaveout as lo


@dataclass(frozen=True)
class Contest:
    work: str
    peer: str
    theirs: Callable[[], float]
    ours: Callable[[], float]
    tolerance: float
    """How far the two numbers may differ, as a share. It is above rounding only where the methods differ."""


def regression_data(n: int, terms: int) -> tuple[pd.DataFrame, str]:
    rng = np.random.default_rng(1)
    data = pd.DataFrame({f"x{index}": rng.normal(size=n) for index in range(terms)})
    right_side = " + ".join(data.columns)
    data["y"] = 0.3 * data.sum(axis=1) + rng.logistic(size=n)
    return data, f"y ~ {right_side}"


def clustered_ols() -> Contest:
    data, model = regression_data(200_000, 10)
    data["firm"] = np.random.default_rng(2).integers(500, size=len(data))

    def theirs() -> float:
        import pyfixest

        return pyfixest.feols(model, data, vcov={"CRV3": "firm"}).se()["x0"]

    def ours() -> float:
        return lo.jackknife(data, f"ols({model})", scheme=lo.Clusters("firm")).se[1]

    return Contest("`ols`, 200,000 rows, 10 terms, 500 clusters", "pyfixest's CRV3", theirs, ours, 0.005)


def fixed_effects(firms: int) -> Contest:
    data, model = regression_data(10 * firms, 3)
    data["firm"] = np.random.default_rng(2).permutation(len(data)) % firms
    data["state"] = data.firm % 50

    def theirs() -> float:
        import pyfixest

        unadjusted = pyfixest.ssc(k_adj=False, G_adj=False)
        return pyfixest.feols(f"{model} | firm", data, vcov={"CRV3": "state"}, ssc=unadjusted).se()["x0"]

    def ours() -> float:
        result = lo.jackknife(data, f"ols({model} | firm)", scheme=lo.Clusters("state"))
        return np.linalg.norm(result.replicates[:, 0] - result.estimate[0])  # pyfixest centres on the estimate

    work = f"`ols`, {len(data):,} rows, {firms:,} fixed effects nested in 50 clusters"
    return Contest(work, "pyfixest's CRV3", theirs, ours, 1e-8)


def many_clusters() -> Contest:
    """pyfixest's CRV1 is a sandwich, which the jackknife of so many clusters agrees with."""
    data, model = regression_data(200_000, 3)
    rng = np.random.default_rng(2)
    data["firm"] = rng.integers(20_000, size=len(data))
    data["y"] = rng.poisson(np.exp(data.y / 4))

    def theirs() -> float:
        import pyfixest

        return pyfixest.fepois(f"{model} | firm", data, vcov={"CRV1": "firm"}).se()["x0"]

    def ours() -> float:
        return lo.jackknife(data, f"poisson({model} | firm)", scheme=lo.Clusters("firm")).se[0]

    work = "`poisson`, 200,000 rows, 20,000 clusters with fixed effects"
    return Contest(work, "pyfixest's CRV1", theirs, ours, 0.005)


def wild() -> Contest:
    data, model = regression_data(1_000_000, 10)
    data["state"] = np.random.default_rng(2).integers(50, size=len(data))
    data["y"] -= 0.3 * data.x0  # so that the null is true

    def theirs() -> float:
        import statsmodels.api as sm
        from wildboottest.wildboottest import wildboottest

        unfitted = sm.OLS(data.y, sm.add_constant(data.drop(columns=["y", "state"])))
        table = wildboottest(unfitted, B=9999, cluster=data.state, param="x0", seed=1, parallel=False, show=False)
        return table["p-value"].iloc[0]

    def ours() -> float:
        return lo.bootstrap(data, f"ols({model})[x0]", scheme=lo.Wild("state"), rng=1).pvalue(0)

    work = "`Wild`, a p-value, 1 million rows, 10 terms, 50 clusters, 9,999 resamples"
    return Contest(work, "wildboottest", theirs, ours, 0.05)


def large_ols() -> Contest:
    data, model = regression_data(1_000_000, 10)

    def theirs() -> float:
        import statsmodels.api as sm

        return sm.OLS(data.y, sm.add_constant(data.drop(columns="y"))).fit(cov_type="HC3").bse["x0"]

    def ours() -> float:
        return lo.jackknife(data, f"ols({model})").se[1]

    return Contest("`ols`, 1 million rows, 10 terms, each row left out", "statsmodels' HC3", theirs, ours, 1e-5)


def logit() -> Contest:
    data, model = regression_data(2000, 5)
    data["y"] = (data.y > 0) * 1.0

    def theirs() -> float:
        import statsmodels.api as sm

        x = sm.add_constant(data.drop(columns="y").to_numpy())
        y = data.y.to_numpy()
        fits = [sm.Logit(np.delete(y, row), np.delete(x, row, axis=0)).fit(disp=0).params[1] for row in range(len(y))]
        return np.sqrt((len(y) - 1) * np.var(fits))

    def ours() -> float:
        return lo.jackknife(data, f"logit({model})").se[1]

    return Contest("`logit`, 2,000 rows, 5 terms, each row left out", "a loop of statsmodels fits", theirs, ours, 1e-6)


def ratio_by_user() -> Contest:
    rng = np.random.default_rng(1)
    user = rng.integers(300_000, size=2_000_000)
    views = 1 + rng.poisson(3, len(user))
    data = pd.DataFrame({"user": user, "arm": np.where(user % 2, "A", "B"), "views": views})
    data["clicks"] = rng.binomial(views, 0.1)

    def theirs() -> float:
        users = data.groupby(["arm", "user"])[["clicks", "views"]].sum()
        variance = 0
        for _, arm in users.groupby("arm"):
            residuals = arm.clicks - arm.clicks.sum() / arm.views.sum() * arm.views
            variance += residuals.var() / arm.views.mean() ** 2 / len(arm)
        return np.sqrt(variance)

    def ours() -> float:
        formula = 'ratio(clicks, views, where=arm == "B") - ratio(clicks, views, where=arm == "A")'
        return lo.jackknife(data, formula, scheme=lo.Clusters("user")).se

    work = "A ratio's difference between two arms, 2 million rows, 300,000 users"
    return Contest(work, "the delta method in pandas", theirs, ours, 1e-3)


def scores(n: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(1)
    y = rng.integers(2, size=n)
    return {"y": y, "score": y + rng.normal(size=n)}


def large_auc() -> Contest:
    data = scores(1_000_000)

    def theirs() -> float:
        from sklearn.metrics import roc_auc_score

        return roc_auc_score(data["y"], data["score"])

    def ours() -> float:
        return lo.jackknife(data, "auc(y, score)").estimate

    return Contest("`auc`, 1 million rows, jackknife", "one call of `roc_auc_score`", theirs, ours, 1e-12)


def bootstrap_auc() -> Contest:
    data = scores(5000)

    def theirs() -> float:
        from scipy import stats
        from sklearn.metrics import roc_auc_score

        options = {"paired": True, "n_resamples": 2000, "method": "percentile", "rng": 1}
        return stats.bootstrap(tuple(data.values()), roc_auc_score, **options).confidence_interval.low

    def ours() -> float:
        low, _ = lo.bootstrap(data, "auc(y, score)", n_resamples=2000, rng=1).interval(method="percentile")
        return low

    return Contest("`auc`, 5,000 rows, 2,000 resamples", "SciPy's bootstrap of `roc_auc_score`", theirs, ours, 0.005)


_MAKERS = clustered_ols, large_ols, logit, ratio_by_user, large_auc, bootstrap_auc
CONTESTS = {make.__name__: make for make in _MAKERS} | {
    "few_effects": partial(fixed_effects, 1000),
    "many_effects": partial(fixed_effects, 20_000),
    "wild": wild,
    "many_clusters": many_clusters,
}


def row(contest: Contest, megabytes: float) -> list[str]:
    """The first calls also load what is needed, so they are not timed."""
    np.testing.assert_allclose(contest.ours(), contest.theirs(), rtol=contest.tolerance)
    rounds = [[cpu_seconds(contest.theirs, 1), cpu_seconds(contest.ours, 1)] for _ in range(2)]
    their_time, our_time = np.min(rounds, axis=0)
    times = [f"{their_time:.3g}", f"{our_time:.3g}", f"{their_time / our_time:.2f}"]
    return [contest.work, contest.peer, *times, f"{megabytes:.0f} MB"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["--alone"]:
        CONTESTS[sys.argv[2]]().ours()
    else:
        names = chosen(list(CONTESTS))
        # Memory first, because a child's peak starts from this process's size.
        peaks = {name: command_cost([sys.executable, __file__, "--alone", name]).megabytes for name in names}
        rows = [row(CONTESTS[name](), peaks[name]) for name in names]
        print_table(["Work", "Peer", "Peer's seconds", "leaveout's", "Times as fast", "Peak memory"], rows)
