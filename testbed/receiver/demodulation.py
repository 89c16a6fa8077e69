"""From a burst's samples as received to its grid, given how the two radios' oscillators drift apart."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.jit import kernel
from testbed.phy.description import MAX_BURST_SAMPLES
from testbed.phy.layout import Layout
from testbed.phy.waveform import Waveform
from testbed.receiver.fourier import output_rows, transform_columns, twiddles
from testbed.receiver.phasor import phasor

BATCH_ROWS = 64  # transformed together
LARGEST_STRETCH = 250e-6
INTERPOLATOR_REACH = 16
INTERPOLATOR_PHASES = 2048
LARGEST_MARGIN = INTERPOLATOR_REACH + 4 + int(LARGEST_STRETCH * 2 * MAX_BURST_SAMPLES)  # see margin_samples


class Drift(NamedTuple):
    """Sample n of the burst was received at `origin + n * (1 - stretch)`, turned by `turn` per sample."""

    origin: float  # in samples at the bandwidth
    turn: float  # radians
    stretch: float  # the transmitter's clock is faster by this share
    dc: complex


class Numerology(NamedTuple):
    """A waveform's symbols, for compiled code."""

    size: int  # of the FFT
    factors: Complex
    outputs: Ints  # (n_used,) where the FFT leaves the used carriers
    carriers: Ints
    fold: int  # samples of padding to add to the start of a window
    n_training: int  # opening rows, which have a prefix and no padding


@lru_cache(64)
def margin_samples(layout: Layout) -> int:
    """How far outside the burst the functions here may read."""
    return INTERPOLATOR_REACH + 4 + int(LARGEST_STRETCH * layout.n_samples)


@lru_cache(16)
def can_demodulate(waveform: Waveform) -> bool:
    """Other waveforms go through `resample`, which is slower."""
    return waveform.oversampling == 1 and waveform.fft_size.bit_count() == 1


def demodulate(layout: Layout, received: Complex, drift: Drift) -> Complex:
    """The grid (n_rows, n_used), from windows at the nearest sample and a phase slope for the fraction."""
    return demodulate_rows(received, layout.starts, numerology_of(layout.waveform), drift)


@lru_cache(16)
def numerology_of(waveform: Waveform) -> Numerology:
    size, fold = waveform.fft_size, waveform.guard if waveform.guard_type == "zp" else 0
    outputs = output_rows(size, waveform.bins)
    return Numerology(size, twiddles(size), outputs, waveform.carriers, fold, waveform.training.symbols)


def resample(layout: Layout, received: Complex, drift: Drift, count: int | None = None) -> Complex:
    """The burst (n_samples,), or its first `count` samples, on the transmitter's own clock and carrier."""
    count = layout.n_samples if count is None else count
    return _resample(received, layout.waveform.oversampling, count, _interpolator(), *drift)


@cache
def _interpolator() -> Real:
    """(phases + 1, 4 * reach): a windowed sinc, each tap twice, for a sample's real and imaginary part."""
    fractions = np.linspace(0, 1, INTERPOLATOR_PHASES + 1)[:, None]
    distance = np.arange(1 - INTERPOLATOR_REACH, INTERPOLATOR_REACH + 1) - fractions
    kaiser = np.i0(8 * np.sqrt(1 - (distance / INTERPOLATOR_REACH) ** 2)) / np.i0(8)
    taps: Real = np.repeat(np.sinc(distance) * kaiser, 2, axis=1).astype(np.float32)
    return taps


@kernel
def demodulate_rows(received: Complex, starts: Ints, numerology: Numerology, drift: Drift) -> Complex:
    """`demodulate`, for the rows that start at these samples of the burst."""
    size, factors, outputs, carriers, fold, n_training = numerology
    origin, turn, stretch, offset = drift.origin, drift.turn, drift.stretch, np.complex64(drift.dc)
    ramp, window = np.empty(size + fold, np.complex64), np.empty(size + fold, np.complex64)
    for index in range(size + fold):
        ramp[index] = phasor(-turn * index) * np.float32(size**-0.5)
    lanes = min(-(-len(starts) // 8) * 8, BATCH_ROWS)  # whole vectors
    real, imag = np.zeros((size, lanes), np.float32), np.zeros((size, lanes), np.float32)
    grid, slopes = np.empty((len(starts), len(outputs)), np.complex64), np.empty(len(starts))
    for batch in range(0, len(starts), lanes):
        count = min(lanes, len(starts) - batch)
        for lane in range(count):
            place = origin + starts[batch + lane] * (1 - stretch)
            first = np.rint(place)
            slopes[batch + lane] = (first - place) * (2 * np.pi / size)
            back = phasor(-turn * (first - origin))
            for index in range(size + fold):
                window[index] = (received[np.uint64(first) + np.uint64(index)] - offset) * (ramp[index] * back)
            for index in range(fold if batch + lane >= n_training else 0):
                window[index] += window[size + index]
            for index in range(size):
                real[index, lane], imag[index, lane] = window[index].real, window[index].imag
        transform_columns(real, imag, factors)
        for lane in range(count):
            cells = grid[batch + lane]
            for column, output in enumerate(outputs):
                cells[column] = complex(real[output, lane], imag[output, lane])
    return turn_rows(grid, carriers, np.zeros(len(starts)), slopes) if stretch or origin % 1 else grid


@kernel
def turn_rows(grid: Complex, carriers: Ints, phases: Real, slopes: Real) -> Complex:
    """`grid` with each row turned back by its phase plus its slope times the carrier's number."""
    turned, numbers = np.empty_like(grid), carriers.astype(np.float64)
    for row in range(len(grid)):
        for column in range(grid.shape[1]):
            turned[row, column] = grid[row, column] * phasor(-phases[row] - slopes[row] * numbers[column])
    return turned


@kernel
def _resample(
    received: Complex, factor: int, count: int, taps: Real, origin: float, turn: float, stretch: float, dc: complex
) -> Complex:
    centred = np.empty(len(received), np.complex64)
    for index in range(len(received)):
        centred[index] = (received[index] - np.complex64(dc)) * phasor(-turn * (index / factor - origin))
    floats = centred.view(np.float32)
    burst = np.empty(count, np.complex64)
    for index in range(count):
        place = (origin + index * (1 - stretch)) * factor
        whole = int(place)
        weights = taps[int((place - whole) * INTERPOLATOR_PHASES + 0.5)]
        near = floats[2 * (whole + 1 - INTERPOLATOR_REACH) :]
        real = imag = np.float32(0)
        for tap in range(2 * INTERPOLATOR_REACH):
            real += near[2 * tap] * weights[2 * tap]
            imag += near[2 * tap + 1] * weights[2 * tap + 1]
        burst[index] = complex(real, imag)
    return burst


@kernel
def mean_power(samples: Complex, dc: complex) -> float:
    offset, total = np.complex64(dc), 0.0
    for index in range(len(samples)):
        value = samples[index] - offset
        total += value.real * value.real + value.imag * value.imag
    return total / len(samples)
