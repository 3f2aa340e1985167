"""One replicate again, with nothing between the user and their function's errors."""

from collections.abc import Iterator, Mapping

from leaveout.files.errors import InputError
from leaveout.messages import described, listed
from leaveout.results.columns import named
from leaveout.simulation.calls import Caller, WarningCounts, as_result, failure
from leaveout.simulation.estimate import Estimator
from leaveout.simulation.generate import generate, one_sample
from leaveout.simulation.samples import Samples
from leaveout.simulation.seeds import Streams
from leaveout.study.plan import Plan
from leaveout.study.study import Study
from leaveout.study.tasks import Call, GenerateTask, MethodTask
from leaveout.usercode.modules import forgetting
from leaveout.views.cells import require_label


def choose(study: Study, where: list[str], method: str | None) -> tuple[int, list[int]]:
    """The position of the one scenario that `where` means, and those of the methods."""
    dimensions, chosen = study.dimensions([]), {}
    for text in [*where, *([f"method={method}"] if method else [])]:
        name = max((own for own in dimensions if text.startswith(f"{own}=")), key=len, default=text.partition("=")[0])
        try:
            if "=" not in text:
                raise ValueError("write NAME=LABEL, as in n=10.")
            chosen[name] = require_label(name.strip(), text[len(name) + 1 :].strip(), dimensions)
        except ValueError as error:
            raise InputError(f"{'--method' if name == 'method' else f'--where {text}'}: {error}") from None

    def fits(labels: Mapping[str, str]) -> bool:
        return all(chosen.get(name, label) == label for name, label in labels.items())

    scenarios = [index for index, scenario in enumerate(study.scenarios) if fits(scenario.labels)]
    methods = [index for index, own in enumerate(study.methods) if fits(own.labels | {"method": own.name})]
    if not (scenarios and methods):
        raise InputError(f"the study has nothing with {described(chosen)}. Choose other levels.")
    for name in study.factors:
        if len(labels := dict.fromkeys(study.scenarios[index].labels[name] for index in scenarios)) > 1:
            raise InputError(
                f"{len(scenarios):,} scenarios fit. Add --where {name}=LABEL, with {listed(labels, 'or')}."
            )
    return scenarios[0], methods


def replayed_lines(plan: Plan, scenario: int, methods: list[int], replicate: int) -> Iterator[str]:
    pack, position = plan.places()[scenario]
    draw = pack.methods[0].draws[position]
    yield f"Replicate {replicate}{f' of {described(draw.labels)}' * bool(draw.labels)}"
    if isinstance(draw.generator, Call):
        with forgetting():
            samples = one_sample(draw, draw.generator, replicate)
    else:
        (samples,) = generate(draw, replicate, replicate, WarningCounts())
    errors = []
    for key, truth in plan.truths[scenario].items():
        try:
            text = ", ".join(map(str, _true_values(plan.study, key, truth, draw, samples)))
        except Exception as error:  # the methods have their results all the same
            text = f"failed with {failure(error)}"
            errors.append(error)
        yield f"truth{f' of {key}' * bool(key)}: {text}"
    for index in methods:
        method = plan.study.methods[index]
        results = _results(draw, (pack.methods[index].applications or [])[position], samples)
        for key, statistic in named(plan.study, method, results).items():
            yield f"\n{method}{f', {statistic}' * bool(statistic)}"
            width = max(map(len, results[key]), default=0)
            yield from (f"  {name:<{width}}  {value}" for name, value in results[key].items())
    if errors:
        raise errors[0]


def _true_values(
    study: Study, key: str | None, truth: float | Call | MethodTask, draw: GenerateTask, samples: Samples
) -> list[object]:
    if isinstance(truth, MethodTask):
        return [own.get("estimate", own) for own in _results(draw, truth, samples).values()]
    if not isinstance(truth, Call):
        return [truth]
    names = [key] if key else list(study.statistics) * ("statistic" in truth.function.parameters)
    with forgetting():
        return [Caller(truth, Streams(draw, "truth"))(0, statistic=name) for name in names or [""]]


@forgetting()
def _results(draw: GenerateTask, application: MethodTask, samples: Samples) -> dict[str, Mapping[str, float | str]]:
    """With the user's modules loaded anew, as in a job."""
    estimator = Estimator(draw, application, WarningCounts())
    estimator.prepare(samples)
    if isinstance(application.method, Call):
        return {
            statistic or name: columns
            for statistic in estimator.statistics
            for name, columns in as_result(estimator.caller(samples.first, samples.sample(0), statistic)).items()
        }
    return {
        name: {"failed": own.errors[0]} if own.errors else {k: float(v[0]) for k, v in own.columns.items()}
        for name, own in estimator.estimate(samples, range(1)).items()
    }
