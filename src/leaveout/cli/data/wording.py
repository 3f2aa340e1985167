"""The library's messages, with flags and lines in the place of Python's arguments and positions."""

import re

ROWS = re.compile(r"rows? [0-9, andmore]+ of \S+ \(counting from 0\)")

_COUNT = re.compile(r"--\w+ to (about )?[\d,]*\d")  # a flag takes it without commas
_PHRASES = [
    (r"^(data|statistic|scheme|summaries|groups|labels|replicate|by|method|truth): ", ""),
    (r"^statistic is", "the statistic is"),
    (r" on data\.", " on these rows."),
    (r"scheme=DeleteD\((\d+)\), or the bootstrap", r"--delete \1, or leaveout bootstrap"),
    (r"\bDeleteD\((\d+)\)", r"--delete \1"),
    (r"\bMovingBlocks\(length=(\d+)\)", r"--blocks \1"),
    (r"\bThreshold\(cycles=(\d+)\)", r"--threshold \1"),
    (r"Lower cycles, or use MovingBlocks", "Lower --threshold, or use --blocks"),
    (r"Raise n_(resamples|subsets)", r"Raise --\1"),
    (r"or raise d\.", "or raise --delete."),
    (r'\bmethod="(\w+)"', r"--interval \1"),
    (r'\bcenter="(\w+)"', r"--center \1"),
    (r"^labels must name", "--cluster must name"),
    (r"leaving two out, for se_of_se or the second order,", "se_of_se"),
    (r"Or give a name and a formula", "Or write --summary NAME=FORMULA"),
]


def in_flags(message: str) -> str:
    """
    >>> in_flags('Raise n_resamples to 4,000. Compare method="percentile".')
    'Raise --resamples to 4000. Compare --interval percentile.'
    """
    for pattern, replacement in _PHRASES:
        message = re.sub(pattern, replacement, message)
    return _COUNT.sub(lambda count: count[0].replace(",", ""), message)
