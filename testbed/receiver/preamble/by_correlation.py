"""Detect and acquire a frame that has no repetition, by correlating with its known samples.

A filter bank looks for a short run of them at every lag. Near each of its peaks, the received samples are multiplied by
the conjugate of all the known ones. That leaves a tone at the CFO, which an FFT finds and measures. Chirps and
Zadoff-Chu sequences trade delay for CFO, so several matches may be about as good; the one that leaves least noise wins.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d

from testbed.common.arrays import Complex, Ints, Real
from testbed.phy.layout import header_layout
from testbed.phy.waveform import Waveform
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.preamble.acquisition import (
    HIGHEST_THRESHOLD,
    LARGEST_CFO_RAD,
    TONE_MARGIN,
    Acquisition,
    chance_level,
)
from testbed.receiver.preamble.filter_bank import FilterBank
from testbed.receiver.preamble.known_samples import known_samples
from testbed.receiver.preamble.least_squares_fit import LeastSquaresFit
from testbed.receiver.preamble.timing import fine_timing

NOISE_EXPONENT = 21.0  # noise matches all the known samples in one trial of exp(NOISE_EXPONENT)
MOST_LAGS, LOWEST_LAG = 48, 0.3  # that are tried near one peak of the filter bank, and their share of its height
NEARLY_AS_GOOD = 0.7  # a path between two samples may keep only this much of its match
BINS_PER_CYCLE = 4  # of the FFT that finds the CFO; two CFOs within half a cycle over the known samples are one


class _Match(NamedTuple):
    arrival: int  # index of the first known sample
    coefficient: float  # squared and normalised: 1 for a perfect copy
    cfo_rad_per_sample: float


class CorrelationFinder:
    """A `Finder`."""

    resolution = 32

    def __init__(self, waveform: Waveform) -> None:
        self._waveform, self._known = waveform, (known := known_samples(waveform))
        self._bank, self._fit = FilterBank(waveform, known), LeastSquaresFit(waveform)
        self._n_known, self._normalised = len(known.samples), known.samples / np.linalg.norm(known.samples)
        self._is_empty_bin = ~np.isin(np.arange(waveform.fft_size), waveform.bins) & waveform.training.exists

        self._near = waveform.symbol_samples  # lags on either side of a peak that belong to it
        self._reach = max(2 * waveform.guard, 16)  # lags of the delay profile on either side of the strongest path
        # A match competes with all that it overlaps. Each of those lies near a peak, which tops all that lie near it.
        self._rivals_within = self._n_known + 2 * self._near + self._reach
        self.window_offset = known.offset
        self.margin = known.offset + self._rivals_within + self._n_known + self._reach

        # A capture may begin within a burst, if it holds the first FFT window and most of the known samples.
        opening, guard = header_layout(waveform), 0 if waveform.flat else waveform.guard
        first_window = int(opening.starts[0]) if opening.n_rows else opening.n_samples + guard
        self._earliest = max(known.offset - first_window, -self._near)

        # A burst must match better than noise or a tone would, on top of what its own pilots match.
        n_known = int(known.is_known.sum())
        spectral_peak = 0 if known.has_only_pilots else np.abs(fft.fft(self._normalised, 8 * self._n_known)).max()
        by_chance = max(chance_level(waveform, NOISE_EXPONENT, n_known), TONE_MARGIN * spectral_peak**2 / n_known)
        self._threshold = min((math.sqrt(by_chance) + math.sqrt(known.pilots_match)) ** 2, HIGHEST_THRESHOLD)

    def find(self, buffer: SampleBuffer, span: range) -> list[Acquisition]:
        by_arrival = self._matches(buffer, span.start + self.window_offset, span.stop + self.window_offset)
        found = []
        for arrival, matches in sorted(by_arrival.items()):
            overlapping = (others[0] for other, others in by_arrival.items() if abs(other - arrival) < self._n_known)
            is_best = matches[0].coefficient == max(other.coefficient for other in overlapping)
            coarse_start = max(arrival, 0) - self.window_offset
            if is_best and arrival >= self._earliest and coarse_start in span:
                acquisitions = [self._acquire(buffer, match, coarse_start) for match in matches]
                found.append(min(acquisitions, key=partial(self._misfit, buffer)))
        return found

    def _matches(self, buffer: SampleBuffer, start: int, stop: int) -> dict[int, list[_Match]]:
        """What `_match` gives for each peak in or around these arrivals, by that of its best match."""
        first, n_lags = start - self._rivals_within, stop - start + 2 * self._rivals_within
        samples = buffer.take_at_bandwidth(first, first + n_lags + self._n_known)
        coefficients = self._bank.coefficients(samples, n_lags)
        is_highest = coefficients == maximum_filter1d(coefficients, 2 * self._near + 1)
        peaks = np.flatnonzero(is_highest & (coefficients > self._bank.threshold)).tolist()
        at_peaks = [self._match(samples, first, self._lags_near(coefficients, peak)) for peak in peaks]
        return {matches[0].arrival: matches for matches in at_peaks if matches[0].coefficient > self._threshold}

    def _lags_near(self, coefficients: Real, peak: int) -> Ints:
        lags = np.arange(max(peak - self._near, 0), min(peak + self._near + 1, len(coefficients)))
        lags = lags[coefficients[lags] > LOWEST_LAG * coefficients[peak]]
        highest: Ints = lags[np.argsort(-coefficients[lags])[:MOST_LAGS]]
        return highest

    def _match(self, samples: Complex, first: int, lags: Ints) -> list[_Match]:
        """The best match at these lags from the index `first`, and then those at other CFOs that are nearly as good."""
        is_known = self._known.is_known
        received = samples[lags[:, None] + np.arange(self._n_known)]
        received = (received - received[:, is_known].mean(axis=1, keepdims=True)) * is_known
        size = fft.next_fast_len(BINS_PER_CYCLE * self._n_known)
        most = int(LARGEST_CFO_RAD * size / (2 * math.pi)) + 1
        bins = np.arange(-most, most + 1)
        spectra = np.abs(fft.fft(received * self._normalised.conj(), size)[:, bins])
        spectra = np.nan_to_num(spectra / (np.linalg.norm(received, axis=1)[:, None] + 1e-30))

        heights, best_bins, kept = spectra.max(axis=1), bins[spectra.argmax(axis=1)], list[int]()
        for row in np.argsort(-heights).tolist():
            is_other_cfo = all(abs(best_bins[row] - best_bins[other]) > BINS_PER_CYCLE / 2 for other in kept)
            if is_other_cfo and heights[row] >= NEARLY_AS_GOOD * heights.max():
                kept.append(row)
        cfos = 2 * math.pi * best_bins / size
        return [_Match(first + int(lags[row]), float(heights[row]) ** 2, float(cfos[row])) for row in kept]

    def _acquire(self, buffer: SampleBuffer, match: _Match, coarse_start: int) -> Acquisition:
        reach, for_timing, cfo = self._reach, self._known.for_timing, match.cfo_rad_per_sample
        around = buffer.take_at_bandwidth(match.arrival - reach, match.arrival + self._n_known + reach).astype(complex)
        around = (around - around.mean()) * np.exp(-1j * cfo * np.arange(len(around)))
        correlation = np.correlate(around[for_timing.start : for_timing.stop + 2 * reach], self._normalised[for_timing])
        (first_lag,), (early,) = fine_timing(self._waveform, np.abs(correlation[None]) ** 2, np.array([reach]))

        strongest = match.arrival - self.window_offset
        start = strongest - reach + int(first_lag)
        return self._fit.refined(
            buffer, Acquisition(coarse_start, start, int(early), strongest, match.coefficient, cfo)
        )

    def _misfit(self, buffer: SampleBuffer, found: Acquisition) -> float:
        """Power per sample that is not explained: the noise, and what a wrong CFO moves onto empty carriers."""
        size = self._waveform.fft_size
        stop = found.start - found.early + self.window_offset + self._known.for_timing.stop
        window = buffer.take_at_bandwidth(stop - size, stop) - found.dc
        spectrum = fft.fft(window * np.exp(-1j * found.cfo_rad_per_sample * np.arange(size)))
        return found.noise_var + float(np.sum(np.abs(spectrum[self._is_empty_bin]) ** 2)) / size**2
