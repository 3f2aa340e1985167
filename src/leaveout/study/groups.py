"""The built-in generator's groups, from a scenario's `population`, and its `n` or `sizes`."""

from contextlib import AbstractContextManager

from leaveout.formula.known import number
from leaveout.messages import counted, listed
from leaveout.resampling.checks import whole_number
from leaveout.study.populations import read_population
from leaveout.study.scenarios import Scenario, numeric
from leaveout.study.study import Study
from leaveout.study.tasks import Groups


def read_groups(study: Study, scenario: Scenario) -> Groups:
    settings = study.settings(scenario)
    known, has_sizes = numeric(settings), "sizes" in settings
    size_name = "sizes" if has_sizes else "n"
    if missing := [name for name in ("population", size_name) if name not in settings]:
        message = f"the study needs `generate: file.py:function`, or {listed(missing)} as a factor or constant."
        raise study.source.error(("grid",), message)

    def blame(name: str) -> AbstractContextManager[None]:
        place = scenario.levels[name].place if name in scenario.levels else ("constants", name)
        return study.source.blame(*place, about=name)

    with blame(size_name):
        given = settings["sizes"] if has_sizes else [settings["n"]]
        if not (isinstance(given, list) and given):
            raise ValueError("each level must be a list. Write sizes: [[10, 10]] for one design of two groups.")
        sizes = [whole_number("a size", number(n, known) if isinstance(n, str) else n, 1) for n in given]
    with blame("population"):
        if not isinstance(texts := settings["population"], list):
            texts = [texts] * len(sizes)
        elif not has_sizes:
            sizes *= len(texts)
        if len(texts) != len(sizes) or not texts:
            raise ValueError(f"there are {len(texts)} for {counted(len(sizes), 'group')}. Give one, or one each.")
        populations = [read_population(text, known) for text in texts]
    return Groups(populations, sizes, has_sizes or len(sizes) > 1)
