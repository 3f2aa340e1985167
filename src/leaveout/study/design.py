"""A study's design in words, for its report and for a paper's methods section."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import Any

from leaveout.errors import counted, listed
from leaveout.reporting.printing import count_range
from leaveout.reporting.stored import Results
from leaveout.reporting.summaries.catalogue import CATALOGUE, WITHOUT_TRUTH, Summary, is_implied, with_usual_names
from leaveout.reporting.tables.formats import code_span, escape_markdown, markdown_line
from leaveout.simulation.functions.protocol import UserFunction
from leaveout.study.keys import Target
from leaveout.study.scenarios import spelled_out
from leaveout.study.study import LoadedStudy

_MAX_LEVELS = 40


class Code(str):
    """A formula or a function's name, which is set as code."""

    is_code = True


Phrase = list[str]
"""Words and `Code`, in the order in which they are read."""
Definitions = list[tuple[str, Phrase]]
"""Terms, each with its definition."""
Docs = list[tuple[str, str]]
"""The name and the docstring of each function that has one."""


@dataclass(frozen=True)
class Topic:
    """One part of a study's design."""

    heading: str
    text: str
    terms: Definitions
    docs: Docs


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


def _function(name: object) -> str:
    """Return a function's name as code; or words, for a lambda, whose name would tell a reader nothing."""
    base, bracket, bound = str(name).partition("(")
    if base != "lambda":
        return Code(name)
    return f"an unnamed function ({bound}" if bracket else "an unnamed function"


def _docs(parts: Iterable[object]) -> Docs:
    functions = [part for part in parts if isinstance(part, UserFunction) and part.signature.doc]
    return list(dict.fromkeys((str(function), function.signature.doc) for function in functions))


def _summaries(study: LoadedStudy, results: Results) -> Topic:
    given = results.dimensions([summary.name for summary in study.summaries])["summary"]
    terms = [(summary.name, _definition(summary)) for summary in study.summaries_giving(given)]
    for formula in study.per_replicate:
        terms.append((formula.name, [Code(formula.formula), ", over the statistics of one replicate"]))
    text = "Each summary is taken over the replicates, and has a Monte Carlo standard error (MCSE)."
    if any(is_implied("low", with_usual_names(block.columns)) for block in results.blocks):
        text += " Without low and high, an interval is estimate ± se times a normal quantile, or a t quantile with df."
    if study.spec.failures == "common":
        text += " They use only the replicates on which every method of the scenario succeeded."
    elif any(cell.n_failed for cell in results.cells):
        text += " A replicate on which a method failed is left out for that method, and is not drawn again."
    return Topic("Performance", text, terms, _docs(study.summary_functions.values()))


def _definition(summary: Summary) -> Phrase:
    formula = summary.formula
    if summary.is_function:
        return ["computed by ", _function(formula)]
    if formula == CATALOGUE["rejection"]:
        return [Code(formula), "; without a p-value, ", Code("mean(low > null_value or high < null_value)")]
    if formula == CATALOGUE["failure_rate"]:
        return ["the share of replicates on which the method raised an error, or gave no finite estimate"]
    if formula in WITHOUT_TRUTH:
        plain = formula.replace("((estimate - truth))", "(estimate - truth)")
        return [Code(plain), "; without a truth, ", Code(WITHOUT_TRUTH[formula])]
    return [Code(formula)]


def _data(study: LoadedStudy, results: Results) -> str:
    counts = count_range(block.count for block in results.blocks)
    text = f"{counted(len(study.scenarios), 'scenario')} of {counts} replicates, from the seed {study.spec.seed}."
    target = study.spec.replicates
    if isinstance(target, Target):
        aims = listed(f"{mcse:g} for {name}" for name, mcse in target.mcse.items())
        text += f" A pilot of {target.min:,} set the counts, up to {target.max:,}, for an MCSE of {aims}."
    origin = (
        f"come from {_function(study.generator)}" if study.generator else "are independent draws from the population"
    )
    text += f" The samples {origin}."
    if study.spec.common_random_numbers:
        text += f" The levels of {listed(study.spec.common_random_numbers)} share their random numbers."
    return text


def _settings(study: LoadedStudy) -> Definitions:
    spelled = study.spelled
    terms = [(name, [_levels(spelled["grid"][name])]) for name in study.spec.grid]
    cases = spelled["cases"] if study.spec.cases else []
    terms += [(f"case {number}", [_options(case)]) for number, case in enumerate(cases[:_MAX_LEVELS], 1)]
    if len(cases) > _MAX_LEVELS:
        terms.append(("…", [f"{len(cases):,} cases in all"]))
    terms += [("excluded", [Code(formula)]) for formula in study.spec.exclude]
    terms += [(name, [spelled_out(spelled["constants"][name])]) for name in study.spec.constants]
    if study.spec.solve:
        low, high = study.spec.solve.between
        terms.append((study.spec.solve.factor, [f"solved for, between {low:g} and {high:g}"]))
    terms += [(name, ["made once by ", _function(function)]) for name, function in study.setups.items()]
    return terms + [(name, [Code(path)]) for name, path in study.spec.inputs.items()]


def _levels(levels: list[Any] | dict[str, Any]) -> str:
    if isinstance(levels, dict):
        return listed((f"{label} = {spelled_out(value)}" for label, value in levels.items()), most=_MAX_LEVELS)
    return listed(map(spelled_out, levels), most=_MAX_LEVELS)


def _options(options: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {spelled_out(value)}" for name, value in options.items())


def _estimands(study: LoadedStudy, results: Results) -> Topic:
    names = results.label_columns.get("statistic", [])
    terms = [("statistics" if len(names) > 1 else "statistic", [_statistics(names)])] if names else []
    terms += [(name, [Code(formula)]) for name, formula in study.statistics.items() if formula != name]
    for statistic, truth in study.truths.items():
        terms.append((f"truth of {statistic}" if statistic else "truth", [_function(truth)]))
    text = "" if study.truths else "The study gives no true value."
    return Topic("Estimands", text, terms, _docs(study.truths.values()))


def _statistics(names: list[str]) -> str:
    """Return the statistics' names in words.

    >>> _statistics(["1", "2", "3"]), _statistics(["mean", "sd"])
    ('1 to 3', 'mean and sd')
    """
    are_numbered = len(names) > 2 and names == [str(number + 1) for number in range(len(names))]
    return f"1 to {len(names):,}" if are_numbered else listed(names, most=_MAX_LEVELS)


def _methods(study: LoadedStudy, results: Results) -> Definitions:
    terms = []
    functions = {method.key: method.use for method in study.methods}
    for name, method in study.spec.methods.items():
        spelled = study.spelled["methods"][name]
        options = {option: spelled[option] for option in method.model_extra or {}}
        phrase: Phrase = [_function(functions[name] if method.use.startswith("python:") else method.use)]
        if options:
            phrase.append(f"; {_options(options)}")
        phrase += [f"; {option} takes {_levels(spelled['vary'][option])}" for option in method.vary]
        if method.statistics:
            phrase.append(f"; for {listed(method.statistics)}")
        if method.python or method.rscript:
            phrase += ["; run by ", Code(method.python or method.rscript)]
        if method.only:
            phrase += ["; only where ", Code(method.only)]
        if method.timeout:
            phrase.append(f"; fails after {method.timeout:g} seconds")
        if method.fallback:
            phrase.append(f"; where it fails, it takes the results of {method.fallback}")
        if name in results.built_in:
            phrase.append(f"; with {listed(results.built_in[name], 'or')}")
        terms.append((name, phrase))
    return terms


def design_markdown(study: LoadedStudy, results: Results, packages: Mapping[str, str]) -> str:
    """Return the text of design.md. `packages` are the versions of the software, by name."""
    software = Topic("Software", f"The study ran with {listed(map(' '.join, packages.items()), most=100)}.", [], [])
    title = escape_markdown(study.title).replace("#", r"\#")
    blocks = [f"# {title}", results.interim]
    for topic in [*design(study, results), software]:
        blocks += [f"## {topic.heading}", _markdown_lines(topic.text, "")]
        blocks.append("\n".join(f"- {_markdown_definition(term, phrase)}" for term, phrase in topic.terms))
        for function, doc in topic.docs:
            blocks += [f"{code_span(function)}:", _markdown_lines(doc, "> ")]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _markdown_definition(term: str, phrase: Phrase) -> str:
    # The words between two pieces of code are escaped together, since markup could span their joints.
    parts: list[str] = []
    for is_code, run in groupby([f"{term}: ", *phrase], lambda part: isinstance(part, Code)):
        text = "".join(run)
        escape = code_span if is_code else escape_markdown if parts else markdown_line
        parts.append(escape(text) + " " * text.endswith(" "))
    return "".join(parts).rstrip()


def _markdown_lines(text: str, prefix: str) -> str:
    return "\n".join(f"{prefix}{markdown_line(line)}".rstrip() for line in text.strip().splitlines())
