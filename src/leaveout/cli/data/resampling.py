"""What the jackknife and the bootstrap commands do alike: choose a scheme, and make a row of results."""

import math

import leaveout as lo
from leaveout.cli.data.options import SchemeFlags
from leaveout.cli.data.remarks import Remarks
from leaveout.cli.data.samples import Sample
from leaveout.resampling.display import Row
from leaveout.resampling.schemes import Scheme

Result = lo.JackknifeResult | lo.BootstrapResult

SE_OF_SE_ROWS = 5000
"""Above this, se_of_se must be asked for."""


def scheme_for(flags: SchemeFlags, sample: Sample) -> Scheme:
    if sample.clusters is not None:
        return lo.Clusters(sample.clusters.codes[sample.rows])
    if flags.delete is not None:
        return lo.DeleteD(flags.delete, n_subsets=flags.subsets or lo.DeleteD.n_subsets)
    if flags.blocks is not None:
        return lo.MovingBlocks(flags.blocks)
    return Scheme() if flags.threshold is None else lo.Threshold(flags.threshold)


def se_of_se(result: Result, sample: Sample, flags: SchemeFlags, most: int, remarks: Remarks) -> float:
    """NaN where it is unwanted, costly or undefined. The other results stand without it."""
    if flags.se_of_se is False or not flags.takes_single_rows:
        return math.nan
    if flags.se_of_se is None and len(sample.rows) > most:
        remarks.notes.append(f"se_of_se is slow above {most:,} rows, and is left empty. Pass --se-of-se to get it.")
        return math.nan
    try:
        with remarks.listening(sample.subject) as caught:
            value: float = result.se_of_se
            if isinstance(result, lo.BootstrapResult):
                for warning in caught:  # the library points to an attribute, which has no column here
                    without = f". Without that noise it is about {result.se_of_se_corrected:.2g}"
                    warning.message = str(warning.message).replace(", or use se_of_se_corrected", without)
    except ValueError as error:
        if flags.se_of_se:
            raise
        remarks.warn(f"se_of_se is left empty: {sample.reworded(error)}", sample.subject)
        return math.nan
    return value


def result_row(sample: Sample, result: Result, se_of_se: float, interval: tuple[float, float]) -> Row:
    return {
        "statistic": sample.formula,
        "n": result.n,
        "estimate": result.estimate,
        "bias": result.bias,
        "corrected": result.corrected,
        "se": result.se,
        "se_of_se": se_of_se,
        "low": interval[0],
        "high": interval[1],
    }


def stage(samples: list[Sample], index: int) -> str:
    return samples[index].subject + (f" ({index + 1:,} of {len(samples):,})" if len(samples) > 1 else "")
