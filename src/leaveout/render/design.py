"""A study's design in words, under the headings of Morris, White and Crowther (2019)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from leaveout.messages import counted, listed
from leaveout.render.digits import count_range
from leaveout.results.stored import Results
from leaveout.study.scenarios import spelled_out
from leaveout.study.spec import Target
from leaveout.study.study import Study
from leaveout.summaries.catalogue import is_implied

Terms = list[tuple[str, str]]
"""Names, each with what it is."""
_MAX_LEVELS = 40


@dataclass(frozen=True)
class Topic:
    heading: str
    text: str
    terms: Terms


def design(study: Study, results: Results) -> list[Topic]:
    given = results.dimensions([summary.name for summary in study.summaries])["summary"]
    summaries = [(summary.name, summary.definition) for summary in study.summaries if summary.name in given]
    how = "Each is taken over the replicates, and has a Monte Carlo standard error (MCSE)."
    if any(is_implied("low", block.columns) for block in results.blocks):
        how += " Without low and high, an interval is estimate ± se times a normal quantile, or a t quantile with df."
    level = f"Intervals and tests are at the confidence level {results.level:g}."
    return [
        *([Topic("Aims", study.spec.aims, [])] if study.spec.aims else []),
        Topic("Data", _data(study, results), _settings(study)),
        _estimands(study, results),
        Topic("Methods", f"All methods see the same samples. {level}", _methods(study)),
        Topic("Summaries", how, summaries),
    ]


def _data(study: Study, results: Results) -> str:
    counts, target = count_range(block.count for block in results.blocks), study.spec.replicates
    source = f"come from {study.generator}" if study.generator else "are independent draws from the population"
    text = f"{counted(len(study.scenarios), 'scenario')} of {counts} replicates, from the seed {study.spec.seed}."
    if isinstance(target, Target):
        aims = listed(f"{mcse:g} for {name}" for name, mcse in target.mcse.items())
        text += f" A pilot of {target.min:,} set the counts, up to {target.max:,}, for an MCSE of {aims}."
    return f"{text} The samples {source}."


def _settings(study: Study) -> Terms:
    spelled = study.spelled
    terms = [(name, _levels(spelled["grid"][name])) for name in study.spec.grid]
    cases = spelled["cases"] if study.spec.cases else []
    terms += [(f"case {number}", _options(case)) for number, case in enumerate(cases[:_MAX_LEVELS], 1)]
    terms += [("…", f"{len(cases):,} cases in all")] * (len(cases) > _MAX_LEVELS)
    terms += [("excluded", formula) for formula in study.spec.exclude]
    terms += [(name, spelled_out(spelled["constants"][name])) for name in study.spec.constants]
    return terms + list(study.spec.inputs.items())


def _levels(levels: list[Any] | dict[str, Any]) -> str:
    if isinstance(levels, dict):
        return listed((f"{label} = {spelled_out(value)}" for label, value in levels.items()), most=_MAX_LEVELS)
    return listed(map(spelled_out, levels), most=_MAX_LEVELS)


def _options(options: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {spelled_out(value)}" for name, value in options.items())


def _estimands(study: Study, results: Results) -> Topic:
    formulas = {name: study.statistics.get(name, name) for name in results.label_columns.get("statistic", [])}
    terms = [("statistic", name if name == formula else f"{name} = {formula}") for name, formula in formulas.items()]
    terms += [(f"truth of {name}" if name else "truth", str(truth)) for name, truth in study.truths.items()]
    return Topic("Estimands", "" if study.truths else "The study gives no true value.", terms)


def _methods(study: Study) -> Terms:
    terms = []
    for name, method in study.spec.methods.items():
        spelled = study.spelled["methods"][name]
        parts = [method.use, _options({option: spelled[option] for option in method.model_extra or {}})]
        parts += [f"{option} takes {_levels(spelled['vary'][option])}" for option in method.vary]
        parts += [f"for {listed(method.statistics)}"] if method.statistics else []
        terms.append((name, "; ".join(filter(None, parts))))
    return terms
