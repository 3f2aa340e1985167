"""The job that draws a figure; apart from the others, because Matplotlib is slow to import."""

from leaveout.render.figures import write_figure
from leaveout.results.stored import Results
from leaveout.study.plan import Plan


def figure(plan: Plan, name: str) -> None:
    with plan.study.source.blame("figures", name):
        write_figure(plan.study, Results(plan.layout.folder), name, plan.layout.figure(name).values())
