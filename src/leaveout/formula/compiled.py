"""The loop from a generator's state to a bootstrap's counts, compiled by numba. `draws.py` has its definition."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from numpy.typing import NDArray

from leaveout.formula.arrays import Indices

_HIGH_FACTOR, _LOW_FACTOR = np.array(divmod(0x2360ED051FC65DA44385DF649FCCF645, 2**64), dtype=np.uint64)
"""The two halves of PCG64's multiplier."""

IS_ENABLED = not numba.config.DISABLE_JIT
"""Under NUMBA_DISABLE_JIT, which users set to debug their own code, the loop cannot run."""


def _compiled(*signatures: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    def compile_now(function: Callable[..., None]) -> Any:
        try:
            return numba.njit(list(signatures), nogil=True, cache=True)(function)
        except Exception:  # no folder can hold the cache, the disk is full, or the cache is damaged
            return numba.njit(list(signatures), nogil=True)(function)

    return compile_now


_part_of_a_loop: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.njit(forceinline=True)
"""Left to itself, LLVM keeps these as calls on AMD's Zen 3 and 4, and the loop takes four times as long."""


def _upper_half(context: Any, a: Any, b: Any) -> Any:
    """The upper 64 bits of a product. Python cannot spell this one instruction, so it is given in LLVM's terms."""

    def instructions(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        word = operands[0].type
        wide = type(word)(128)
        product = builder.mul(*(builder.zext(operand, wide) for operand in operands))
        return builder.trunc(builder.lshr(product, wide(64)), word)

    return numba.uint64(numba.uint64, numba.uint64), instructions


_upper_product = intrinsic(_upper_half)


@_part_of_a_loop
def _step(high: Any, low: Any, high_increment: Any, low_increment: Any) -> tuple[Any, Any, Any]:
    """PCG64 (O'Neill 2014): the halves of its next state, and its output."""
    from_low = low * _HIGH_FACTOR + _upper_product(low, _LOW_FACTOR) + high_increment
    low = low * _LOW_FACTOR + low_increment
    from_low += np.uint64(low < low_increment)  # the carry
    high = high * _LOW_FACTOR + from_low
    mixed = high ^ low
    turn = high >> np.uint64(58)
    return high, low, (mixed >> turn) | (mixed << (-turn & np.uint64(63)))


@_part_of_a_loop
def _bin(output: Any, part: int, bin_width: Any, reciprocal: Any) -> Any:
    """One word of an output, over `bin_width` and rounded down. A product is quicker than a division."""
    word_type = np.iinfo(bin_width)
    word = (output >> np.uint64(part * word_type.bits)) & np.uint64(word_type.max)
    if word_type.bits == 16:
        return (word * reciprocal) >> np.uint64(32)
    return _upper_product(word, reciprocal)


@_part_of_a_loop
def _count_words(
    counts: Any, resample: int, output: Any, parts: range, bin_width: Any, reciprocal: Any, beyond: int
) -> int:
    """Count the units that some words of an output pick, and add to `beyond` the words beyond the last bin."""
    for part in parts:
        unit = _bin(output, part, bin_width, reciprocal)
        if unit < np.uint64(counts.shape[1]):
            counts[resample, unit] += 1  # a view of each resample's counts would slow small samples
        else:
            beyond += 1
    return beyond


@_compiled("void(u8[::1], u2, u1[:, ::1], intp[::1])", "void(u8[::1], u4, u1[:, ::1], intp[::1])")
def count_bins(state: NDArray[np.uint64], bin_width: Any, counts: NDArray[np.uint8], rejected: Indices) -> None:
    """Fill in (resample, unit) counts of at least four units, and the number of words that each resample has rejected.

    `state` holds the high and low halves of the generator's state, and then those of its increment. Its outputs are cut
    into words of the type of `bin_width`.
    """
    high, low, high_increment, low_increment = state
    bits = np.iinfo(bin_width).bits
    parts = 64 // bits
    # Rounded up, with twice a word's bits, it gives every quotient exactly.
    reciprocal = (~np.uint64(0) >> np.uint64(64 - 2 * bits)) // np.uint64(bin_width) + np.uint64(1)
    output = np.uint64(0)
    spare = 0  # the words of `output` that one resample leaves for the next
    for resample in range(len(counts)):
        beyond = _count_words(counts, resample, output, range(parts - spare, parts), bin_width, reciprocal, 0)
        wanted = counts.shape[1] - spare
        for _ in range(wanted // parts):
            high, low, output = _step(high, low, high_increment, low_increment)
            beyond = _count_words(counts, resample, output, range(parts), bin_width, reciprocal, beyond)
        spare = -wanted % parts
        if spare:
            high, low, output = _step(high, low, high_increment, low_increment)
            beyond = _count_words(counts, resample, output, range(parts - spare), bin_width, reciprocal, beyond)
        rejected[resample] = beyond
    state[0] = high
    state[1] = low
