"""Detect: where a preamble may be, by its repetition (Schmidl and Cox, IEEE Trans. Commun. 45(12), 1997).

The metric is the correlation coefficient between the samples x of a window and the samples y one period later:

    |Σ (y - mean y) conj(x - mean x)| / (½ Σ |x - mean x|² + ½ Σ |y - mean y|²)

Being normalised and free of the means, it ignores level and DC. A steady tone repeats too, so the metric must also fall
once the window has passed the preamble.

The sums are taken once for each tile of samples, and a window is a run of whole tiles. Tiles count from the capture's
start, so that nothing depends on how the stream was cut into blocks.
"""

import math
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Real, Record, Records
from testbed.common.jit import kernel
from testbed.common.power import abs2
from testbed.phy.fields import Repetition
from testbed.phy.waveform import Waveform
from testbed.receiver.buffer import SampleBuffer

NOISE_EXPONENT = 10.0  # noise alone passes the threshold in one window of exp(NOISE_EXPONENT)
LOWEST_THRESHOLD = 0.2  # however long the window is: data repeat a little too, through their prefix and pilots
FALL = 0.75  # the metric has fallen once it is below this share of its peak
ROUNDING = 2e-6  # of the energy; it stays in the denominator, or rounding errors under pure DC would seem to repeat

DETECTION = np.dtype(
    [
        ("coarse_start", np.int64),  # index of the burst's first sample
        ("cfo_rad_per_sample", float),  # coarse, and modulo 2π / lag
        ("dc", complex),  # coarse
    ]
)
# The `repetition_sums` of a tile or of a window.
_SUMS = np.dtype([("product", np.complex64), ("early", np.complex64), ("late", np.complex64), ("energy", np.float32)])


class _Window(NamedTuple):
    n_tiles: int
    n_samples: int
    tiles_to_pass: int  # until it has left all that repeats in the preamble
    threshold: float  # of the metric


class Detector:
    def __init__(self, waveform: Waveform, repetition: Repetition) -> None:
        start, length, lag = self._repetition = repetition
        self.tile = tile = 16 * max(length // 144, 1)  # a longer window than 802.11a's nine tiles gets longer ones
        n_tiles = length // tile
        # Training symbols repeat too, if the lag is a whole symbol.
        repeating = length + lag if lag % waveform.fft_size else waveform.preamble_samples - start
        threshold = max(math.sqrt(NOISE_EXPONENT / (n_tiles * tile)), LOWEST_THRESHOLD)
        self._window = _Window(n_tiles, n_tiles * tile, math.ceil(repeating / tile), threshold)
        self.margin = start + (1 + self._window.tiles_to_pass + n_tiles) * tile + lag  # as in a `Finder`

    def detect(self, buffer: SampleBuffer, span: range) -> Records:
        """The DETECTIONs whose coarse start lies in `span`."""
        tile, window, (offset, _, lag) = self.tile, self._window, self._repetition
        # The windows to test begin at the tiles from `begin` until `end`. Each is compared with earlier and later ones.
        begin, end = (max(math.ceil((index + offset) / tile), 0) for index in (span.start, span.stop))
        first, stop = max(begin - window.n_tiles - 1, 0), end + window.tiles_to_pass + window.n_tiles

        tile_sums = np.empty(stop - first, _SUMS)
        _sum_tiles(buffer.take_at_bandwidth(first * tile, stop * tile + lag), tile, lag, tile_sums)
        sums = np.empty(len(tile_sums) - window.n_tiles + 1, _SUMS)
        _moving_sum(tile_sums.view(np.float32), window.n_tiles, _SUMS.itemsize // 4, sums.view(np.float32))

        detections = np.empty(end - begin, DETECTION)
        detections = detections[: _find_peaks(sums, begin - first, window, detections)]
        detections["coarse_start"] = (first + detections["coarse_start"]) * tile - offset
        detections["cfo_rad_per_sample"] /= lag
        return detections


@kernel
def repetition_sums(samples: Complex, first: int, count: int, lag: int) -> tuple[complex, complex, complex, float]:
    """Over `count` early samples and the late ones `lag` after them: Σ late·conj(early), Σ early, Σ late, energy."""
    product = early_sum = late_sum = np.complex64(0)
    energy = np.float32(0)
    for index in range(first, first + count):
        early, late = samples[np.uint64(index)], samples[np.uint64(index + lag)]
        product += late * early.conjugate()
        early_sum += early
        late_sum += late
        energy += abs2(early) + abs2(late)
    return complex(product), complex(early_sum), complex(late_sum), float(energy)


@kernel
def _sum_tiles(samples: Complex, tile: int, lag: int, sums: Records) -> None:
    for number, own in enumerate(sums):
        own.product, own.early, own.late, own.energy = repetition_sums(samples, number * tile, tile, lag)


@kernel
def _moving_sum(values: Real, n_terms: int, stride: int, sums: Real) -> None:
    """sums[i] = values[i] + values[i + stride] + ..., which adds up all the fields of neighbouring records at once."""
    for first in range(0, len(sums), 2048):  # a run this short stays in the fastest cache
        run = sums[first : first + 2048]
        for term in range(n_terms):
            terms = values[first + term * stride :]
            for index in range(len(run)):
                run[index] = terms[index] + run[index] if term else terms[index]


@kernel
def _find_peaks(sums: Records, begin: int, window: _Window, detections: Records) -> int:
    """Test `len(detections)` windows from `begin` on. Fill in the first detections, and return how many there are.

    Their starts are in tiles, and their CFOs in radians per period.
    """
    squared, count = np.empty(len(sums)), 0
    for index in range(len(sums)):
        squared[index] = _squared_metric(sums[index], window.n_samples)
    for peak in range(begin, begin + len(detections)):
        height = squared[np.uint64(peak)]
        if not height > window.threshold**2 or squared[peak + window.tiles_to_pass] > FALL**2 * height:
            continue
        if _is_highest(sums, squared, peak, window) or _ends_plateau(sums, peak, window):
            found, covariance = detections[count], _covariance(sums[peak], window.n_samples)
            found.coarse_start, found.dc = peak, np.complex128(sums[peak].early) * (1 / window.n_samples)
            found.cfo_rad_per_sample = math.atan2(covariance.imag, covariance.real)
            count += 1
    return count


@kernel
def _covariance(sums: Record, n_samples: int) -> np.complex128:
    """The metric's numerator, from the sums of one window."""
    early, late = np.complex128(sums.early), np.complex128(sums.late)
    return np.complex128(sums.product - late * early.conjugate() * (1 / n_samples))


@kernel
def _strength(sums: Record, n_samples: int) -> float:
    """The square of the covariance. Unlike the metric, it grows with the power that repeats."""
    return abs2(_covariance(sums, n_samples))


@kernel
def _squared_metric(sums: Record, n_samples: int) -> float:
    of_means = (abs2(np.complex128(sums.early)) + abs2(np.complex128(sums.late))) * (1 / n_samples)
    denominator = 0.5 * (np.float64(sums.energy) * (1 + ROUNDING) - of_means)
    return float(_strength(sums, n_samples) / (denominator * denominator + 1e-300))


@kernel
def _is_highest(sums: Records, squared: Real, peak: int, window: _Window) -> bool:
    """Among neighbours with a like metric, the window that holds most of the repetition wins: metric times strength."""
    merit, is_highest = squared[peak] * _strength(sums[peak], window.n_samples), True
    for other in range(max(peak - window.n_tiles // 2, 0), peak + window.n_tiles // 2 + 1):
        if other != peak and squared[other] >= FALL**2 * squared[peak]:
            is_highest &= squared[other] * _strength(sums[other], window.n_samples) <= merit
    return is_highest


@kernel
def _ends_plateau(sums: Records, peak: int, window: _Window) -> bool:
    """A sender that repeats for longer than the waveform says gives a plateau and no peak. Its end tells the timing.

    There the covariance has been level for a whole window, and first falls a third of a window later.
    """
    n_samples, before, third = window.n_samples, peak - window.n_tiles, window.n_tiles // 3
    if before < 1:
        return False
    level, earlier_level = _strength(sums[before], n_samples), _strength(sums[before - 1], n_samples)
    was_level = level >= FALL**2 * _strength(sums[peak - third], n_samples)
    has_fallen = _strength(sums[peak + third], n_samples) < FALL**2 * level
    had_fallen = _strength(sums[peak + third - 1], n_samples) < FALL**2 * earlier_level
    return was_level and has_fallen and not had_fallen
