"""A study's design in words, for its report and for a paper's methods section."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from leaveout.errors import counted, listed
from leaveout.reporting.printing import count_range
from leaveout.reporting.stored import Results
from leaveout.reporting.summaries.catalogue import is_implied, with_usual_names
from leaveout.reporting.tables.formats import escape_markdown, markdown_line
from leaveout.simulation.functions.protocol import UserFunction
from leaveout.study.keys import Target
from leaveout.study.scenarios import spelled_out
from leaveout.study.study import LoadedStudy

Definitions = list[tuple[str, str]]
"""Terms, each with its definition."""
_MAX_LEVELS = 40


@dataclass(frozen=True)
class Topic:
    """One part of a study's design."""

    heading: str
    text: str
    terms: Definitions
    docs: Definitions
    """The name and the docstring of each of its functions that has one."""


def design(study: LoadedStudy, results: Results) -> list[Topic]:
    """A study's design in words, under the headings of Morris, White and Crowther (2019)."""
    level = f"Intervals and tests are at the confidence level {results.level:g}."
    method_docs = _docs(method.use for method in study.methods)
    return [
        Topic("Aims", study.spec.aims or "The study states no aims.", [], []),
        Topic("Data", _data(study, results), _settings(study), _docs([*study.setups.values(), study.generator])),
        _estimands(study, results),
        Topic("Methods", f"All methods see the same samples. {level}", _methods(study, results), method_docs),
        _summaries(study, results),
    ]


def _docs(parts: Iterable[object]) -> Definitions:
    functions = [part for part in parts if isinstance(part, UserFunction) and part.signature.doc]
    return list(dict.fromkeys((str(function), function.signature.doc) for function in functions))


def _summaries(study: LoadedStudy, results: Results) -> Topic:
    given = results.dimensions([summary.name for summary in study.summaries])["summary"]
    terms = [(summary.name, summary.definition) for summary in study.summaries_giving(given)]
    terms += [(formula.name, f"{formula.formula}, over one replicate's statistics") for formula in study.per_replicate]
    text = "Each is taken over the replicates, and has a Monte Carlo standard error (MCSE)."
    if any(is_implied("low", with_usual_names(block.columns)) for block in results.blocks):
        text += " Without low and high, an interval is estimate ± se times a normal quantile, or a t quantile with df."
    if study.spec.failures == "common":
        text += " They use only the replicates on which every method of the scenario succeeded."
    elif any(cell.n_failed for cell in results.cells):
        text += " A replicate on which a method failed is left out for that method, and is not drawn again."
    return Topic("Performance", text, terms, _docs(study.summary_functions.values()))


def _data(study: LoadedStudy, results: Results) -> str:
    counts = count_range(block.count for block in results.blocks)
    text = f"{counted(len(study.scenarios), 'scenario')} of {counts} replicates, from the seed {study.spec.seed}."
    target = study.spec.replicates
    if isinstance(target, Target):
        aims = listed(f"{mcse:g} for {name}" for name, mcse in target.mcse.items())
        text += f" A pilot of {target.min:,} set the counts, up to {target.max:,}, for an MCSE of {aims}."
    origin = f"come from {study.generator}" if study.generator else "are independent draws from the population"
    text += f" The samples {origin}."
    if study.spec.common_random_numbers:
        text += f" The levels of {listed(study.spec.common_random_numbers)} share their random numbers."
    return text


def _settings(study: LoadedStudy) -> Definitions:
    spelled = study.spelled
    terms = [(name, _levels(spelled["grid"][name])) for name in study.spec.grid]
    cases = spelled["cases"] if study.spec.cases else []
    terms += [(f"case {number}", _options(case)) for number, case in enumerate(cases[:_MAX_LEVELS], 1)]
    if len(cases) > _MAX_LEVELS:
        terms.append(("…", f"{len(cases):,} cases in all"))
    terms += [("excluded", formula) for formula in study.spec.exclude]
    terms += [(name, spelled_out(spelled["constants"][name])) for name in study.spec.constants]
    if study.spec.solve:
        low, high = study.spec.solve.between
        terms.append((study.spec.solve.factor, f"solved for, between {low:g} and {high:g}"))
    terms += [(name, f"made once by {function}") for name, function in study.setups.items()]
    return terms + list(study.spec.inputs.items())


def _levels(levels: list[Any] | dict[str, Any]) -> str:
    if isinstance(levels, dict):
        return listed((f"{label} = {spelled_out(value)}" for label, value in levels.items()), most=_MAX_LEVELS)
    return listed(map(spelled_out, levels), most=_MAX_LEVELS)


def _options(options: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {spelled_out(value)}" for name, value in options.items())


def _estimands(study: LoadedStudy, results: Results) -> Topic:
    terms = []
    for name in results.label_columns.get("statistic", []):
        formula = study.statistics.get(name, name)
        terms.append(("statistic", name if name == formula else f"{name} = {formula}"))
    for statistic, truth in study.truths.items():
        terms.append((f"truth of {statistic}" if statistic else "truth", str(truth)))
    text = "" if study.truths else "The study gives no true value."
    return Topic("Estimands", text, terms, _docs(study.truths.values()))


def _methods(study: LoadedStudy, results: Results) -> Definitions:
    terms = []
    for name, method in study.spec.methods.items():
        spelled = study.spelled["methods"][name]
        options = {option: spelled[option] for option in method.model_extra or {}}
        parts = [method.use.removeprefix("python:"), _options(options)]
        parts += [f"{option} takes {_levels(spelled['vary'][option])}" for option in method.vary]
        if method.statistics:
            parts.append(f"for {listed(method.statistics)}")
        if method.python or method.rscript:
            parts.append(f"run by {method.python or method.rscript}")
        if method.only:
            parts.append(f"only where {method.only}")
        if method.timeout:
            parts.append(f"fails after {method.timeout:g} seconds")
        if method.fallback:
            parts.append(f"where it fails, it takes the results of {method.fallback}")
        if name in results.built_in:
            parts.append(f"with {listed(results.built_in[name], 'or')}")
        terms.append((name, "; ".join(filter(None, parts))))
    return terms


def design_markdown(study: LoadedStudy, results: Results, packages: Mapping[str, str]) -> str:
    """Return the text of design.md. `packages` are the versions of the software, by name."""
    software = Topic("Software", f"The study ran with {listed(map(' '.join, packages.items()), most=100)}.", [], [])
    title = escape_markdown(study.title).replace("#", r"\#")
    blocks = [f"# {title}", results.interim]
    for topic in [*design(study, results), software]:
        blocks += [f"## {topic.heading}", _markdown_lines(topic.text, "")]
        blocks.append("\n".join(f"- {markdown_line(f'{term}: {text}')}" for term, text in topic.terms))
        for function, doc in topic.docs:
            blocks += [markdown_line(f"{function}:"), _markdown_lines(doc, "> ")]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _markdown_lines(text: str, prefix: str) -> str:
    return "\n".join(f"{prefix}{markdown_line(line)}".rstrip() for line in text.strip().splitlines())
