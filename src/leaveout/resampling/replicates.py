"""What each replicate leaves out, and how the replicates of different groups and formulas line up.

Two replicates line up if they leave out the same unit, or are the same resample of the same rows. The covariance of two
components comes from the replicates that line up, so it is 0 for independent groups.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from leaveout.formula.arrays import Array, Indices, Mask, lazy
from leaveout.resampling.analyses import Analyses, GroupResult, Member, joined, joint_df_step
from leaveout.resampling.bootstrap import Bootstrap, pairwise_covariance
from leaveout.resampling.designs import Design, rows_left_out
from leaveout.resampling.labels import groups_of
from leaveout.resampling.methods import Method
from leaveout.resampling.schemes import Scheme
from leaveout.resampling.simultaneous import LargestT
from leaveout.resampling.surveys import Stratified
from leaveout.resampling.wild import WildBootstrap


def designs_of(member: Member) -> list[Design]:
    """The designs of the jackknife of a member's samples, with their deletions unspent."""
    core = member.core
    generators = [np.random.default_rng(seed) for seed in core.seeds]
    return [core.scheme.leave_out(core.statistic, sample, generators) for sample in range(len(core.statistic.sizes))]


def used_rows(member: Member, sample: int) -> Indices:
    """What results call each row of one of a member's samples: its position in the whole data, or its line."""
    rows = member.data.rows(member.position)[member.bound.samples[sample].positions]
    return rows if member.data.row_labels is None else member.data.row_labels[rows]


def names_rows(scheme: Scheme) -> bool:
    """Whether the scheme's `replicate_labels` are the positions of rows."""
    return isinstance(scheme, Stratified) and not scheme.cluster_columns


def labels_of(member: Member) -> list[Any]:
    """What each replicate of a member's jackknife leaves out."""
    scheme = member.core.scheme
    if names_rows(scheme):
        return list(used_rows(member, 0)[scheme.replicate_labels].tolist())
    if scheme.replicate_labels is not None:
        return list(scheme.replicate_labels)
    by_sample: list[list[Any]] = []
    for sample, design in enumerate(designs_of(member)):
        used = used_rows(member, sample)
        if np.max(design.width) == 1:
            by_sample.append(used.tolist())
        else:
            by_sample.append([tuple(used[rows].tolist()) for rows in rows_left_out(design, np.arange(design.count))])
    if len(by_sample) == 1:
        return by_sample[0]
    return [(index, label) for index, labels in enumerate(by_sample) for label in labels]


def _keys(member: Member) -> list[Hashable]:
    """A key for each of a member's replicates, which those that line up share."""
    core = member.core
    if not isinstance(core, Bootstrap) and (core.designs[0].leaves_out_units or core.scheme.replicate_labels):
        return labels_of(member)
    if isinstance(core, Bootstrap) and core.shortcuts:  # which draws no rows, so no other formula has its resamples
        return [(id(core), replicate) for replicate in range(core.n_resamples)]
    rows = used_rows(member, 0)[core.is_used if isinstance(core, WildBootstrap) else ...]
    same_rows = None if draws_whole_design(member) else hash(rows.tobytes())
    count = core.n_resamples if isinstance(core, Bootstrap) else core.designs[0].count
    return [(same_rows, replicate) for replicate in range(count)]


def places_of(members: Sequence[Member]) -> tuple[list[Indices], int]:
    """The place of each member's replicates among all that differ, and the number of those."""
    numbers: dict[Hashable, int] = {}
    places = [np.array([numbers.setdefault(key, len(numbers)) for key in _keys(member)]) for member in members]
    return places, len(numbers)


def _jackknife_covariance(members: Sequence[Member], places: Sequence[Indices], count: int) -> Array:
    """The sums of products of the replicates that line up, each scaled so that its squares add up to its variance."""
    from scipy import sparse

    blocks = []
    for member, its_places in zip(members, places, strict=True):
        (design,), (replicates,) = member.core.designs, member.core.replicates
        scores = design.deviations(replicates.changes[:, member.index]) * np.sqrt(design.variance_factor)
        components, columns = np.indices(scores.shape).reshape(2, -1)
        blocks.append(sparse.csr_array((scores.ravel(), (components, its_places[columns])), (len(scores), count)))
    all_scores = sparse.vstack(blocks)
    return np.asarray((all_scores @ all_scores.T).toarray())


def _bootstrap_covariance(members: Sequence[Member], places: Sequence[Indices]) -> Array:
    """The covariances of the components that have the same resamples, with 0 for any other pair."""
    owners = np.repeat(np.arange(len(members)), [len(member.core.estimate) for member in members])
    lasts = np.array([its_places[-1] for its_places in places])
    covariance = np.zeros((len(owners), len(owners)))
    for last in np.unique(lasts):
        alike = [members[position] for position in np.flatnonzero(lasts == last).tolist()]
        centred = np.vstack([member.core.centred[:, member.index] for member in alike])
        usable = np.vstack([member.core.usable[:, member.index] for member in alike])
        is_theirs = lasts[owners] == last
        covariance[np.ix_(is_theirs, is_theirs)] = pairwise_covariance(centred, usable)
    return covariance


def draws_whole_design(member: Member) -> bool:
    """Whether a group's bootstrap is that of a survey's domain, so that all the groups have the same resamples."""
    return member.data.sampling.is_survey and not isinstance(member.core, WildBootstrap)


def _drawn_clusters(bootstrap: Bootstrap) -> Sequence[Any]:
    if isinstance(bootstrap, WildBootstrap):
        return bootstrap.cluster_labels
    columns = bootstrap.scheme.cluster_columns
    return groups_of(columns, "labels", "cluster").labels if columns else []


def _draw_shared_clusters_apart(members: Sequence[Member]) -> bool:
    """Whether they are bootstraps of groups that share clusters, but each draw their own."""
    first = members[0]
    if not isinstance(first.core, Bootstrap) or draws_whole_design(first):
        return False
    by_group = {member.data.groups[member.position].labels: member.core for member in members}
    counts = Counter(label for bootstrap in by_group.values() for label in _drawn_clusters(bootstrap))
    return max(counts.values(), default=0) > 1


@np.errstate(all="ignore")
def _covariance(members: Sequence[Member]) -> Array:
    """The covariance matrix of all the members' components. It is NaN where it is unknown."""
    first = members[0]
    if len(members) == 1:
        return np.asarray(first.core.covariance(first.index))
    places, count = places_of(members)
    if isinstance(first.core, Bootstrap):
        covariance = _bootstrap_covariance(members, places)
    elif all(np.array_equal(its, places[0]) for its in places):  # as domains
        changes = np.vstack([member.core.replicates[0].changes[:, member.index] for member in members])
        return np.asarray(first.core.designs[0].covariance(changes))
    else:
        covariance = _jackknife_covariance(members, places, count)
    if _draw_shared_clusters_apart(members):
        covariance[:] = np.nan
    start = 0
    for block in (member.core.covariance(member.index) for member in members):
        covariance[start : start + len(block), start : start + len(block)] = block
        start += len(block)
    return covariance


class Components:
    """All the components of some analyses, in order. `results` has the basic columns of each analysis's groups."""

    def __init__(self, analyses: Sequence[Analyses[Any]], results: Sequence[Sequence[GroupResult]]) -> None:
        self._analyses = analyses
        self._results = [result for its_results in results for result in its_results]

    @lazy
    def has_estimate(self) -> Mask:
        return ~np.isnan(joined(self._results, "estimate"))

    @lazy
    def has_se(self) -> Mask:
        return ~np.isnan(joined(self._results, "se"))

    @lazy
    def _starts(self) -> list[int]:
        return [0, *accumulate(len(result.names) for result in self._results)]

    def members(self, is_wanted: Mask | None = None) -> list[tuple[Member, slice]]:
        """Each group that has results and a wanted component, with its components' place. By default, all are wanted.

        The members of one group come together.
        """
        by_group: dict[tuple[Any, ...], list[tuple[Member, slice]]] = defaultdict(list)
        has_wanted = np.logical_or.reduceat(self.has_estimate if is_wanted is None else is_wanted, self._starts[:-1])
        first = 0
        for analyses in self._analyses:
            groups = analyses.data.groups
            for member in analyses.members(has_wanted[first : first + len(groups)]):
                by_group[groups[member.position].labels].append((member, self.of(first + member.position)))
            first += len(groups)
        return [member for members in by_group.values() for member in members]

    def of(self, group: int) -> slice:
        return slice(self._starts[group], self._starts[group + 1])

    def covariance(self, chosen: Indices) -> Array:
        """The covariance matrix of some components. Those without an se have NaN."""
        is_wanted = np.zeros(len(self.has_se), dtype=bool)
        is_wanted[chosen] = self.has_se[chosen]
        covariance = np.full((len(chosen), len(chosen)), np.nan)
        members = sorted(self.members(is_wanted), key=lambda member: member[1].start)
        if members:
            computed = np.concatenate([np.arange(place.start, place.stop) for _, place in members])
            is_known = is_wanted[chosen]
            among = np.searchsorted(computed, chosen[is_known])
            whole = _covariance([member for member, _ in members])
            covariance[np.ix_(is_known, is_known)] = whole[np.ix_(among, among)]
        return covariance

    def joint_df(self, method: Method[Any]) -> Array:
        """Each component's df in their joint distribution, or NaN if it has no interval."""
        return np.concatenate([joined(each.results(joint_df_step(method)), "joint_df") for each in self._analyses])

    def family(self, method: Method[Any]) -> LargestT | None:
        """The family of all the components, if the method's intervals are simultaneous."""
        return LargestT(self.joint_df(method), self.covariance, method.alternative) if method.simultaneous else None
