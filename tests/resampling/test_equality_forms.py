"""Which form of the equality test is the default, and which groups it refuses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import leaveout as lo


def groups_from(seed):
    rng = np.random.default_rng(seed)
    return [rng.gamma(2, scale, size) for scale, size in [(1, 10), (2, 40), (1.5, 17)]]


def test_groups_of_one_size_keep_their_order_among_others():
    rng = np.random.default_rng(1)
    groups = [rng.gamma(2, scale, size) for scale, size in enumerate([8, 12, 8, 9, 12, 8], 1)]
    test, peer = lo.equality_test(groups, "mean", pooled=True), stats.f_oneway(*groups)
    assert [test.statistic, test.pvalue] == pytest.approx([peer.statistic, peer.pvalue])
    assert [row["estimate"] for row in test._groups] == pytest.approx([group.mean() for group in groups])


def test_an_error_names_its_own_group_among_those_of_one_size():
    with pytest.raises(ValueError, match=r"not finite without row 2 of groups\[1\]"):
        lo.equality_test([[1, 2, 4], [5, 5, 7], [1, 3, 9]], "log_var")


def test_two_means_get_welch_s_t_test():
    first, second, _ = groups_from(1)
    test, peer = lo.equality_test([first, second], "mean"), stats.ttest_ind(first, second, equal_var=False)
    assert [test.statistic, test.df[1], test.pvalue] == pytest.approx([peer.statistic**2, peer.df, peer.pvalue])
    assert test.pooled is False
    assert "by Welch" in repr(test)


@pytest.mark.parametrize("statistic", ["mean", "mean(x)", np.mean])
@pytest.mark.parametrize("seed", range(4))
def test_several_means_get_welch_s_anova(statistic, seed):
    from statsmodels.stats.oneway import anova_oneway

    groups = groups_from(seed)
    assert lo.equality_test(groups, statistic).pvalue == pytest.approx(anova_oneway(groups).pvalue)


@pytest.mark.parametrize("statistic", ["sd", "cv", "median", lambda x: x.std()])
def test_any_other_statistic_gets_the_form_with_the_larger_pvalue(statistic):
    forms = set()
    for seed in range(12):
        groups = groups_from(seed)
        named = [lo.equality_test(groups, statistic, pooled=pooled) for pooled in (True, False)]
        expected = max(named, key=lambda test: test.pvalue)
        test = lo.equality_test(groups, statistic)
        assert [test.statistic, *test.df, test.pvalue] == [expected.statistic, *expected.df, expected.pvalue]
        assert test.pooled == expected.pooled
        forms.add(test.pooled)
    assert forms == {True, False}


def test_each_component_gets_its_own_form():
    groups = groups_from(1)
    together = lo.equality_test(groups, ["mean(x)", "sd(x)"])
    assert together.pvalue == pytest.approx([lo.equality_test(groups, name).pvalue for name in ("mean", "sd")])


@pytest.mark.parametrize("statistic", ["max", "quantile(x, 0.99)", stats.iqr])
def test_a_statistic_without_an_interval_has_no_test(statistic):
    with pytest.warns(lo.ResamplingWarning):
        assert np.isnan(lo.equality_test(groups_from(1), statistic).pvalue)


@pytest.mark.filterwarnings("ignore::leaveout.ResamplingWarning")
def test_a_constant_group_is_tested_as_a_nearly_constant_one_or_not_at_all():
    varied, _, _ = groups_from(1)
    pvalue = lo.equality_test([np.full(60, 2.5), varied], "mean").pvalue
    assert np.isnan(pvalue) or pvalue == pytest.approx(stats.ttest_1samp(varied, 2.5).pvalue)


def test_a_test_pickles():
    test = lo.equality_test(groups_from(1), "sd")
    assert repr(pickle.loads(pickle.dumps(test))) == repr(test)


def test_an_array_with_more_rows_than_columns_is_refused():
    table = np.random.default_rng(1).normal(size=(20, 3)) + np.arange(3)
    with pytest.raises(ValueError, match=r"groups\.T for the columns"):
        lo.equality_test(table, "mean")
    assert lo.equality_test(table.T, "mean", pooled=True).pvalue == pytest.approx(stats.f_oneway(*table.T).pvalue)
    assert lo.equality_test(list(table), "mean", pooled=True).pvalue == pytest.approx(stats.f_oneway(*table).pvalue)


TRIAL = pd.DataFrame({"arm": np.arange(36) // 18, "school": np.arange(36) // 3 % 6, "y": groups_from(2)[1][:36]})


@pytest.mark.parametrize("scheme", [lo.Clusters("school"), lo.Strata("one", "school")], ids=repr)
def test_a_cluster_s_label_in_several_groups_is_refused(scheme):
    with pytest.raises(ValueError, match=r"more than one group.*nested=True"):
        lo.equality_test(TRIAL.assign(one=1).groupby("arm"), "mean(y)", scheme=scheme)


@pytest.mark.parametrize(
    "options", [{"scheme": lo.Clusters("school"), "nested": True}, {"scheme": lo.Clusters("school", nested=True)}]
)
def test_nested_labels_start_again_in_each_group(options):
    means = TRIAL.groupby(["arm", "school"]).y.mean()
    test = lo.equality_test(TRIAL.groupby("arm"), "mean(y)", **options)
    assert test.pvalue == pytest.approx(stats.ttest_ind(means[0], means[1], equal_var=False).pvalue)


def test_a_group_may_lack_a_text_that_another_has():
    first, second, _ = groups_from(1)
    groups = [{"y": first, "g": ["a"] * 10}, {"y": second, "g": ["a", "b"] * 20}]
    test = lo.equality_test(groups, "mean(y, where=g != 'b')")
    assert [row["estimate"] for row in test._groups] == pytest.approx([first.mean(), second[::2].mean()])
    with pytest.raises(ValueError, match="no row of 'g' is 'B'"):
        lo.equality_test(groups, "mean(y, where=g != 'B')")
