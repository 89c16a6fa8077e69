"""A burst's samples on the transmitter's own clock and carrier."""

from functools import cache
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.common.interpolation import interpolate, polyphase_filters
from testbed.common.jit import kernel
from testbed.common.phasor import phasor

INTERPOLATOR_REACH = 16
INTERPOLATOR_PHASES = 2048
KAISER_BETA = 8.0


class Offsets(NamedTuple):
    """Sample n of a burst was received at `origin + n * (1 - sfo)`, counted at the bandwidth."""

    origin: float
    cfo_rad_per_sample: float
    sfo: float
    dc: complex


def resample(received: Complex, oversampling: int, offsets: Offsets, count: int) -> Complex:
    """The burst's first (count,) samples."""
    origin, cfo_rad_per_sample, sfo, dc = offsets
    parts, burst = np.empty((2, len(received)), np.float32), np.zeros(count, np.complex64)
    _centre(received, oversampling, origin, cfo_rad_per_sample, dc, parts)
    interpolate(parts, 0, _filters(), 0, (1.0 - sfo) * oversampling, float(origin * oversampling), burst)
    return burst


@cache
def _filters() -> Real:
    return polyphase_filters(INTERPOLATOR_PHASES, INTERPOLATOR_REACH, KAISER_BETA)


@kernel
def _centre(received: Complex, factor: int, origin: float, cfo: float, dc: complex, parts: Real) -> None:
    """Fill in `parts` (2, n) with I and Q, less the DC and the carrier offset."""
    for index in range(len(received)):
        sample = (received[index] - np.complex64(dc)) * phasor(-cfo * (index / factor - origin))
        parts[0, index], parts[1, index] = sample.real, sample.imag
