"""How much of a burst a converter has clipped. Nobody need know its full scale: the samples pile up there."""

import numpy as np

from testbed.common.arrays import Complex, Ints
from testbed.common.jit import kernel, short_kernel

SIGN_BIT = -(2**31)
MISSING_VALUES = 36  # no chance explains so many; nor do the 6 equal peaks that a burst without noise can have


def clipped_share(samples: Complex) -> float:
    """Of the I and Q values of (n,) complex64 samples. Filtering, resampling or shifting them hides the clipping."""
    # Positive floats sort as their bits do, and a search for the largest integer vectorises.
    bits = samples.view(np.int32)
    return (_count_at_limit(bits, 0) + _count_at_limit(bits, SIGN_BIT)) / len(bits)


@short_kernel
def _count_at_limit(bits: Ints, sign: int) -> int:
    """How many values equal the largest of this sign, if that is a limit.

    Coarse rounding repeats the largest value too. But if the counts go n_next, n_largest from one level to the next,
    then the level above should hold about n_largest² / n_next, and only a limit can leave it empty.
    """
    largest, n_largest = _largest_below(bits, sign, 2**31 - 1)
    if n_largest**2 <= MISSING_VALUES or not largest:
        return 0
    _, n_next = _largest_below(bits, sign, largest)
    return n_largest if n_largest**2 > MISSING_VALUES * n_next else 0


@kernel
def _largest_below(bits: Ints, sign: int, limit: int) -> tuple[int, int]:
    """The largest size under `limit` among the values of this sign, and how many have it.

    `sign` is 0 for the positive values, and SIGN_BIT for the negative ones, which it turns positive.
    """
    largest = count = np.int32(0)
    for index in range(len(bits)):
        size = np.int32(bits[index] ^ sign)
        largest = max(largest, size if size < np.int32(limit) else np.int32(0))
    for index in range(len(bits)):
        count = np.int32(count + (np.int32(bits[index] ^ sign) == largest))
    return int(largest), int(count)
