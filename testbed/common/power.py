"""The power of complex values, for compiled loops."""

import numpy as np

from testbed.common.arrays import Complex
from testbed.common.jit import kernel


@kernel
def abs2(value: complex | np.complex64 | np.complex128) -> float:
    """|value|², in the precision of `value`. It spares the square root that `abs` takes."""
    return value.real * value.real + value.imag * value.imag  # type: ignore[return-value]


@kernel
def mean_power(samples: Complex, dc: complex) -> float:
    """The mean of |samples - dc|²."""
    offset, total = np.complex64(dc), 0.0
    for first in range(0, len(samples), 1024):  # single precision is twice as fast, and holds for a short run
        run, subtotal = samples[first : first + 1024], np.float32(0)
        for index in range(len(run)):
            subtotal += abs2(run[index] - offset)
        total += float(subtotal)
    return total / len(samples)
