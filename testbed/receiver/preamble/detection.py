"""Detect: where a preamble may be, by its repetition (Schmidl and Cox, IEEE Trans. Commun. 45(12), 1997).

The measure is the correlation coefficient between a window and the same window one repetition later. Being
normalised and free of the mean, it ignores level and DC. A steady tone correlates too, so the measure must also fall
once the window has passed. Windows step in whole tiles counted from the capture's start, so that nothing depends on
how the stream was cut into blocks.
"""

import math

import numpy as np

from testbed.common.arrays import Complex, Real, Records
from testbed.common.jit import jitable, kernel
from testbed.phy.preambles import repetitions
from testbed.phy.waveform import Waveform
from testbed.receiver.buffer import SampleBuffer

NOISE_EXPONENT = 10.0  # noise alone passes the threshold in one window of exp(NOISE_EXPONENT)
LOWEST_THRESHOLD = 0.2
FALL = 0.75

CANDIDATE = np.dtype(
    [
        ("start", np.int64),  # rough index of the burst's first sample
        ("cfo_rad_per_sample", float),  # rough, and modulo 2π / lag
        ("dc", complex),  # rough
    ]
)


class Detector:
    def __init__(self, waveform: Waveform) -> None:
        self.repetition = max(repetitions(waveform), key=lambda repetition: repetition.length)
        count, lag = self.repetition.length, self.repetition.lag
        self.tile = 16 * max(count // 144, 1)
        self._window = count // self.tile
        self._threshold = max(math.sqrt(NOISE_EXPONENT / (self._window * self.tile)), LOWEST_THRESHOLD)
        # Tiles until a window has left the repetition, and any training that repeats at the same lag.
        repeating = count + lag if lag % waveform.fft_size else waveform.preamble_samples - self.repetition.start
        self._passed = -(-repeating // self.tile)
        self.history = (self._window + 1) * self.tile  # samples needed before a window
        self.lookahead = (self._passed + self._window) * self.tile + lag  # and from its start on

    def detect(self, buffer: SampleBuffer, start: int, stop: int) -> Records:
        """The CANDIDATEs of the windows that begin from `start` until `stop`, which are both whole tiles."""
        tile, lag, first = self.tile, self.repetition.lag, max(start - self.history, 0)
        samples = buffer.take_at_bandwidth(first, stop + self.lookahead)
        n_tiles = (len(samples) - lag) // tile
        n_windows = n_tiles - self._window + 1
        tiles, sums = np.empty((7, n_tiles), np.float32), np.empty((7, n_windows), np.float32)
        _sum_tiles(samples, tile, lag, tiles)
        _sum_windows(tiles, sums)
        candidates, size = np.empty(n_windows, CANDIDATE), self._window * tile
        coefficients, span = _coefficients(sums, size), ((start - first) // tile, (stop - first) // tile)
        count = _peaks(sums, coefficients, *span, self._window, size, self._passed, self._threshold, candidates)
        candidates = candidates[:count]
        candidates["start"] = first + candidates["start"] * tile - self.repetition.start
        candidates["cfo_rad_per_sample"] /= lag
        return candidates


@kernel
def repetition_sums(samples: Complex, first: int, count: int, lag: int) -> tuple[complex, complex, complex, float]:
    """Over `count` samples and those `lag` later: Σ late·conj(early), the sum of each, and the energy of both."""
    product = early_sum = late_sum = np.complex64(0)
    energy = np.float32(0)
    for index in range(first, first + count):
        early, late = samples[np.uint64(index)], samples[np.uint64(index + lag)]
        product += late * early.conjugate()
        early_sum += early
        late_sum += late
        energy += early.real * early.real + early.imag * early.imag + late.real * late.real + late.imag * late.imag
    return complex(product), complex(early_sum), complex(late_sum), float(energy)


@kernel
def _sum_tiles(samples: Complex, tile: int, lag: int, sums: Real) -> None:
    """The `repetition_sums` of each tile, as the real numbers `sums` (7, n_tiles)."""
    for number in range(sums.shape[1]):
        product, early, late, energy = repetition_sums(samples, number * tile, tile, lag)
        at = np.uint64(number)
        sums[0, at], sums[1, at], sums[2, at], sums[3, at] = product.real, product.imag, early.real, early.imag
        sums[4, at], sums[5, at], sums[6, at] = late.real, late.imag, energy


@kernel
def _sum_windows(tiles: Real, sums: Real) -> None:
    """Fill in `sums` (7, n_windows) with the tiles of the window that starts at each tile."""
    n_windows = sums.shape[1]
    for row in range(len(sums)):
        for first in range(0, n_windows, 1024):  # a run this short stays in the fastest cache
            total = sums[row, first : first + 1024]
            for index in range(len(total)):
                total[index] = 0
            for offset in range(tiles.shape[1] - n_windows + 1):
                part = tiles[row, first + offset :]
                for index in range(len(total)):
                    total[index] += part[index]


@jitable
def _covariance(sums: Real, at: int, size: int) -> complex:
    """Between a window of `size` samples and its repetition, times that size."""
    early, late = complex(np.float64(sums[2, at]), sums[3, at]), complex(np.float64(sums[4, at]), sums[5, at])
    return complex(sums[0, at], sums[1, at]) - late * early.conjugate() * (1 / size)


@kernel
def _coefficients(sums: Real, size: int) -> Real:
    """(n_windows,) squared."""
    coefficients = np.empty(sums.shape[1])
    for at in range(len(coefficients)):
        covariance, of_means = _covariance(sums, at, size), 0.0
        for row in range(2, 6):
            of_means += np.float64(sums[row, at]) ** 2 * (1 / size)
        # The small part of the energy that stays keeps rounding errors under pure DC from counting as a signal.
        spread = 0.5 * (np.float64(sums[6, at]) * (1 + 2e-6) - of_means)
        coefficients[at] = (covariance.real**2 + covariance.imag**2) / (spread * spread + 1e-300)
    return coefficients


@kernel
def _peaks(
    sums: Real,
    coefficients: Real,
    begin: int,
    end: int,
    window: int,
    size: int,
    passed: int,
    threshold: float,
    candidates: Records,
) -> int:
    """Fill in the first candidates, with starts in tiles and offsets in radians per lag. Returns how many."""
    count = 0
    for peak in range(begin, end):
        coefficient = coefficients[np.uint64(peak)]
        if not coefficient > threshold**2 or coefficients[peak + passed] > FALL**2 * coefficient:
            continue
        # Among its neighbours the window that holds most of the repetition wins, by coefficient times power.
        covariance, is_highest = _covariance(sums, peak, size), True
        merit = coefficient * (covariance.real**2 + covariance.imag**2)
        for other in range(max(peak - window // 2, 0), peak + window // 2 + 1):
            if other != peak and coefficients[other] >= FALL**2 * coefficient:
                rival = _covariance(sums, other, size)
                is_highest &= coefficients[other] * (rival.real**2 + rival.imag**2) <= merit
        if is_highest or (peak > window and _ends_plateau(sums, peak, window, size)):
            found = candidates[count]
            found.start, found.dc = peak, complex(sums[2, peak] / size, sums[3, peak] / size)
            found.cfo_rad_per_sample = math.atan2(covariance.imag, covariance.real)
            count += 1
    return count


@kernel
def _ends_plateau(sums: Real, peak: int, window: int, size: int) -> bool:
    """A longer repetition than the waveform's has no peak. Its end, where the covariance falls, tells the timing."""
    before, after = peak - window, peak + window // 3
    level = abs(_covariance(sums, before, size))
    if level < FALL * abs(_covariance(sums, peak - window // 3, size)):
        return False
    has_fallen = abs(_covariance(sums, after, size)) < FALL * level
    return has_fallen and abs(_covariance(sums, after - 1, size)) >= FALL * abs(_covariance(sums, before - 1, size))
