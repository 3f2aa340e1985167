"""A built-in method's task in one scenario. Only a study that has such a method loads this, and the library with it."""

from contextlib import AbstractContextManager

import numpy as np

from leaveout.errors import ArgumentError, Unsupported, counted
from leaveout.simulation.estimate import refuse_clashes
from leaveout.simulation.generate import BuiltinGenerator
from leaveout.simulation.tasks import GenerateTask
from leaveout.study.builtin_methods import configure
from leaveout.study.builtin_task import BuiltinTask, groups_in, names_in, whole_models
from leaveout.study.scenarios import Scenario
from leaveout.study.study import LoadedStudy, Method


def builtin_task(
    study: LoadedStudy, method: Method, scenario: Scenario, samples: GenerateTask, checked_fits: set[str]
) -> BuiltinTask:
    """Return the task of a built-in method. `checked_fits` has the settings and sizes that other scenarios passed."""
    known = study.known(scenario)
    try:
        builtin = configure(str(method.use), method.options, known)
    except ArgumentError as error:
        raise study.places.error(method.place_of(error.argument), f"{method.name}: {error}") from None
    refuse_clashes(builtin.columns, study.clashes[method.key])
    statistics = {name: study.statistics[name] for name in method.statistics}
    used_names = set()
    for name, formula in statistics.items():
        with _blaming_statistic(study, name):
            used_names.update(names_in(formula))

    sizes = samples.generator.sizes if isinstance(samples.generator, BuiltinGenerator) else None
    rows = sum(sizes) if sizes else known.get("n", 0)  # a guess, for a user's generator
    replicates = study.spec.replicates if isinstance(study.spec.replicates, int) else study.spec.replicates.min
    task = BuiltinTask(
        builtin,
        statistics,
        known={name: known[name] for name in sorted(used_names & known.keys())},
        level=study.spec.level,
        scenario=samples,
        nulls=study.null_values(scenario) if getattr(builtin, "pvalue", False) else {},
        is_only_model=len(whole_models(study.statistics)) <= 1,
        planned_rows=rows * replicates * len(study.scenarios),
    )
    fit = repr((builtin, statistics, task.known, sizes))
    if sizes and fit not in checked_fits:
        _check_fit(study, method, scenario, task, sizes)
        checked_fits.add(fit)
    return task


def _blaming_statistic(study: LoadedStudy, name: str) -> AbstractContextManager[None]:
    key = name if isinstance(study.spec.statistics, dict) else study.spec.statistics.index(name)
    return study.places.blame("statistics", key, about=f"the statistic {name}")


def _check_fit(study: LoadedStudy, method: Method, scenario: Scenario, task: BuiltinTask, sizes: list[int]) -> None:
    """Refuse a built-in method that cannot run on the built-in generator's groups of these sizes."""
    builtin = task.method
    # Each array is marked by its length, to tell which of them a statistic uses.
    arrays = tuple(np.arange(2.0 + index) for index in range(len(sizes)))
    with study.places.blame("methods", method.key, about=method.key):
        if builtin.needs_columns:
            raise ValueError("Clusters, TwoWay, Strata and weights need columns. Generate such data with a function.")
        for name in task.statistics:
            with _blaming_statistic(study, name):
                try:
                    statistic = task.bound(groups_in(arrays, builtin.compares_groups)[0], [name]).statistic
                except Unsupported:  # a model may still fit the real data
                    continue
            least = max(2, max(statistic.least_sizes) + builtin.spare_rows)
            used_sizes = sizes if builtin.compares_groups else [sizes[length - 2] for length in statistic.sizes]
            if min(used_sizes) < least:
                needs = f"{name} needs at least {counted(least, 'row')}, and {scenario} has {min(used_sizes)}"
                raise ValueError(f"{needs}. Raise the size, or exclude that scenario.")
            if builtin.compares_groups and len(used_sizes) < 2:
                raise ValueError("equality_test needs groups. Give `sizes`, such as [10, 10], in place of n.")
            if builtin.needs_one_sample and len(used_sizes) > 1:
                raise ValueError("se_of_se and the second order need one sample. Give n in place of `sizes`.")
