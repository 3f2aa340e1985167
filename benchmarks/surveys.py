"""Surveys and A/B tests beside svy and Polars. Each pair starts from the same table, and must give the same se."""

import os
from collections.abc import Callable
from functools import partial

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # threads that only spin would count as CPU time
os.environ.setdefault("POLARS_MAX_THREADS", "1")
os.environ.setdefault("RAYON_NUM_THREADS", "1")

import numpy as np
import polars as pl
import svy
from measure import chosen, print_table, seconds_in_turns
from models import Contest

import leaveout as lo

ROWS = 100_000
DOMAINS = 50


def survey() -> pl.DataFrame:
    """A sample of 100 strata, each of 10 clusters."""
    rng = np.random.default_rng(1)
    cluster = rng.integers(1000, size=ROWS)
    income = np.exp(0.3 * rng.normal(size=1000)[cluster] + 0.5 * rng.normal(size=ROWS))
    design = {"stratum": cluster // 10, "cluster": cluster, "weight": rng.uniform(50, 300, ROWS)}
    return pl.DataFrame(design | {"income": income, "state": rng.integers(DOMAINS, size=ROWS)})


def standard_errors(estimate: svy.Estimate) -> np.ndarray:
    return np.sort([row.se for row in estimate.estimates])


def stratified(work: str, by: str | None = None, as_conditions: bool = False) -> Contest:
    """svy linearises, and leaveout leaves out each cluster. For a mean they agree closely."""
    data = survey()

    def theirs() -> np.ndarray:
        sample = svy.Sample(data, svy.Design(stratum="stratum", psu="cluster", wgt="weight"))
        return standard_errors(sample.estimation.mean("income", by=by))

    def ours() -> np.ndarray:
        design = {"weights": "weight", "scheme": lo.Strata("stratum", "cluster")}
        if as_conditions:
            result = lo.jackknife(data, [f"mean(income, where={by} == {label})" for label in range(DOMAINS)], **design)
        else:
            result = lo.jackknife(data, "mean(income)", by=by, **design)
        result.interval()
        return np.sort(result.se, axis=None)

    return Contest(work, "svy", theirs, ours, 0.005)


def replicated(reducer: str, count: int, tolerance: float) -> Contest:
    """Fay's weights, which are 0.5 or 1.5 times those of each cluster."""
    data = survey()
    factors = np.random.default_rng(2).choice([0.5, 1.5], (count, 1000))[:, data["cluster"].to_numpy()]
    replicates = {f"rep{number + 1}": data["weight"] * pl.Series(factor) for number, factor in enumerate(factors)}
    data = data.with_columns(**replicates)

    def theirs() -> np.ndarray:
        design = svy.Design(wgt="weight", rep_wgts=svy.BrrWgts(prefix="rep", n_reps=count, fay_coef=0.5))
        estimate = getattr(svy.Sample(data, design).estimation, reducer)
        return standard_errors(estimate("income", method="replication", fay_coef=0.5, variance_center="estimate"))

    def ours() -> float:
        scheme = lo.ReplicateWeights(list(replicates), scale=4 / count)
        result = lo.jackknife(data, f"{reducer}(income)", weights="weight", scheme=scheme)
        result.interval()
        return result.se

    return Contest(f"A {reducer} with {count} replicate weights", "svy", theirs, ours, tolerance)


def ratio_by_text(library: str) -> Contest:
    rng = np.random.default_rng(1)
    views = 1 + rng.poisson(3, 1_000_000)
    users = [f"user-{number:08x}" for number in rng.integers(200_000, size=len(views)).tolist()]
    table = pl.DataFrame({"user": users, "views": views, "clicks": rng.binomial(views, 0.1)})
    data = table if library == "Polars" else table.to_pandas()

    def theirs() -> float:
        totals = table.group_by("user").agg(pl.sum("clicks", "views"))
        clicks, views = totals["clicks"], totals["views"]
        residuals = clicks - clicks.sum() / views.sum() * views
        return residuals.std() / views.mean() / len(totals) ** 0.5

    def ours() -> float:
        return lo.jackknife(data, "ratio(clicks, views)", scheme=lo.Clusters("user")).se

    work = f"A ratio by user, a million text labels from {library}"
    return Contest(work, "the delta method, after Polars' `group_by`", theirs, ours, 1e-4)


CONTESTS: dict[str, Callable[[], Contest]] = {
    "mean": partial(stratified, "A survey's mean, 100,000 rows"),
    "domains": partial(stratified, "50 domains of it, with `by=`", "state"),
    "conditions": partial(stratified, "50 domains of it, with `where=`", "state", as_conditions=True),
    "replicates": partial(replicated, "mean", 80, 1e-9),
    # svy takes the replicates' medians, and not Woodruff's se.
    "replicated_median": partial(replicated, "median", 80, 0.05),
    "polars_labels": partial(ratio_by_text, "Polars"),
    "pandas_labels": partial(ratio_by_text, "pandas"),
}


def row(contest: Contest) -> list[str]:
    np.testing.assert_allclose(contest.ours(), contest.theirs(), rtol=contest.tolerance)
    their_time, our_time = seconds_in_turns([contest.theirs, contest.ours], 3)
    return [contest.work, contest.peer, f"{their_time:.3g}", f"{our_time:.3g}", f"{their_time / our_time:.2f}"]


if __name__ == "__main__":
    rows = [row(CONTESTS[name]()) for name in chosen(list(CONTESTS))]
    print_table(["Work", "Peer", "Peer's seconds", "leaveout's", "Times as fast"], rows)
