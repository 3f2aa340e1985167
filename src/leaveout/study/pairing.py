"""Paired summaries: which other method a name such as `student.estimate` reads."""

from leaveout.formula.nodes import column_names
from leaveout.messages import listed
from leaveout.study.places import Place
from leaveout.study.study import Method, Study
from leaveout.summaries.catalogue import Summary
from leaveout.views.cells import find_label


def summary_place(study: Study, summary: Summary) -> Place:
    listing = study.spec.summaries
    if isinstance(listing, dict):
        return ("summaries", summary.name)
    for index, item in enumerate(listing):
        if summary.name in ([item] if isinstance(item, str) else item):
            return ("summaries", index, summary.name)
    return ("summaries",)


def partners(study: Study, summary: Summary, method: Method) -> dict[str, int]:
    """The methods that the summary reads beside this one, each at the same labels of the options that both vary."""
    mentioned = {column.rpartition(".")[0] for column in column_names(summary.tree([]))}
    found = {}
    for name in mentioned.intersection(study.method_names):
        alike = [
            index
            for index, other in enumerate(study.methods)
            if other.name == name and all(_is_at(method, option, label) for option, label in other.labels.items())
        ]
        if len(alike) == 1:
            found[name] = alike[0]
    return found


def _is_at(method: Method, option: str, label: str) -> bool:
    return option not in method.labels or find_label(label, [method.labels[option]]) is not None


def no_method_gives(study: Study, summary: Summary, lacking: list[str], columns: list[str]) -> Exception:
    awkward = [name for name in study.method_names if not name.isidentifier() and name in summary.formula]
    if lacking == ["truth"]:
        cure = "Add `truth:` to the study, for its statistics."
    elif any(name.rpartition(".")[0] in study.method_names for name in lacking):
        cure = "The other method must give that column for the same statistic, and vary no option that this one lacks."
    elif awkward:
        cure = f"Put such a method's column in backticks, as in `{awkward[0]}.estimate`."
    else:
        cure = f"The methods give {listed(columns, most=30) or 'nothing'}."
    message = f"no method can give the summary {summary.name}, which needs {listed(map(repr, lacking))}. {cure}"
    return study.places.error(summary_place(study, summary), message)
