"""Detect and acquire a frame that has no repetition, by correlating with its known samples.

A short probe from those samples is matched at every lag, at each of a few carrier offsets. Where it peaks, all the
known samples are matched, and a Fourier transform of the products finds the offset. Chirps and Zadoff-Chu sequences
trade delay for offset, so several matches may be about as good; the one that leaves least noise wins.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d

from testbed.common.arrays import Complex, Real
from testbed.phy.layout import header_layout
from testbed.phy.waveform import Waveform
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.preamble.acquisition import ACQUISITION, Acquisition, choose_timing, earliest_window
from testbed.receiver.preamble.matching import HIGHEST_THRESHOLD, LARGEST_CFO_RAD
from testbed.receiver.preamble.probe import Probe
from testbed.receiver.preamble.template import template_of
from testbed.receiver.preamble.template_fit import TemplateFit

NOISE_EXPONENT = 21.0  # noise matches all the known samples in one trial of exp(NOISE_EXPONENT)
RIVAL = 0.7  # a path between two samples may keep only this much of its match
MOST_LAGS = 48  # tried at one peak


class _Match(NamedTuple):
    lag: int
    coefficient: float  # squared and normalised: 1 for a perfect copy
    cfo_rad_per_sample: float


class Correlator:
    """Indices of windows are those of the template's first sample."""

    tile = 16

    def __init__(self, waveform: Waveform) -> None:
        self._template = template = template_of(waveform)
        self._guard, self._size = 0 if waveform.flat else waveform.guard, len(template.samples)
        self.reach = max(2 * waveform.guard, 16)  # of the delay profile, on either side of the peak
        self._earliest = earliest_window(waveform)
        self._is_empty = ~np.isin(np.arange(waveform.fft_size), waveform.bins) & waveform.training.exists
        self._near = waveform.symbol_samples  # the lags around a peak of the probe that are tried
        self.window_offset = template.offset
        self.history = self._size + 2 * self._near + self.reach
        self.lookahead = self.history + self._size
        opening = header_layout(waveform)
        # A burst is whole if the capture holds it from this sample on.
        self._first_needed = int(opening.starts[0]) if opening.n_rows else opening.n_samples + self._guard

        self._probe, self._fit = Probe(waveform, template), TemplateFit(waveform)
        self._unit = template.samples / np.linalg.norm(template.samples)
        # A burst must match better than noise in the used band, than a tone, and than its own pilots.
        best_tone = 0 if template.has_only_pilots else float(np.abs(fft.fft(self._unit, 8 * self._size)).max()) ** 2
        by_chance = max(NOISE_EXPONENT * waveform.fft_size / waveform.n_used, 1.2 * best_tone) / template.is_known.sum()
        self._threshold = min((math.sqrt(by_chance) + math.sqrt(template.likeness)) ** 2, HIGHEST_THRESHOLD)

    def find(self, buffer: SampleBuffer, start: int, stop: int) -> list[Acquisition]:
        """The bursts whose windows begin from `start` until `stop`."""
        first = start - self.history - self.reach
        samples = buffer.take_at_bandwidth(first, stop + self.lookahead)
        coefficients = self._probe.coefficients(samples, len(samples) - self._size - self.reach + 1)
        coefficients[: self.reach] = 0
        is_highest = coefficients == maximum_filter1d(coefficients, 2 * self._near + 1)
        peaks = np.flatnonzero(is_highest & (coefficients > self._probe.threshold)).tolist()
        matches = [self._matches(samples, coefficients, peak) for peak in peaks]
        by_lag = {rivals[0].lag: rivals for rivals in matches if rivals[0].coefficient > self._threshold}
        found = []
        for lag, rivals in sorted(by_lag.items()):
            near = (others[0].coefficient for place, others in by_lag.items() if abs(place - lag) < self._size)
            is_own = (start or -self._near) <= first + lag < stop  # a capture may begin within the first prefix
            is_whole = first + lag - self.window_offset + self._first_needed >= 0
            if rivals[0].coefficient == max(near) and is_own and is_whole:
                acquisitions = [self._acquire(samples, first, match) for match in rivals]
                best = min(acquisitions, key=partial(self._misfit, samples, first))
                found.append(best._replace(candidate=max(first + lag, 0) - self.window_offset))
        return found

    def _matches(self, samples: Complex, coefficients: Real, peak: int) -> list[_Match]:
        """The best match near a peak of the probe, and then those at other offsets that are nearly as good."""
        lags = np.arange(max(peak - self._near, self.reach), min(peak + self._near + 1, len(coefficients)))
        lags = lags[np.argsort(-coefficients[lags])[:MOST_LAGS]]
        lags = lags[coefficients[lags] > 0.3 * coefficients[peak]]
        is_known = self._template.is_known
        heard = samples[lags[:, None] + np.arange(self._size)]
        heard = (heard - heard[:, is_known].mean(axis=1, keepdims=True)) * is_known
        size = fft.next_fast_len(4 * self._size)
        most = int(LARGEST_CFO_RAD * size / (2 * math.pi)) + 1
        bins = np.arange(-most, most + 1)
        sizes = np.abs(fft.fft(heard * self._unit.conj(), size)[:, bins]) / (
            np.linalg.norm(heard, axis=1)[:, None] + 1e-30
        )
        sizes = np.nan_to_num(sizes)
        heights, columns, kept = sizes.max(axis=1), sizes.argmax(axis=1), list[int]()
        for row in np.argsort(-heights).tolist():
            is_other = all(abs(columns[row] - columns[other]) > 2 for other in kept)
            if is_other and heights[row] >= RIVAL * heights.max():
                kept.append(row)
        cfos = 2 * math.pi * bins[columns] / size
        return [_Match(int(lags[row]), float(heights[row]) ** 2, float(cfos[row])) for row in kept]

    def _acquire(self, samples: Complex, first: int, match: _Match) -> Acquisition:
        lag, coefficient, cfo = match
        reach = self.reach
        around = samples[lag - reach : lag + self._size + reach].astype(complex)
        around = (around - around.mean()) * np.exp(-1j * cfo * np.arange(len(around)))
        sharpest = self._template.sharpest
        profile = np.abs(np.correlate(around[sharpest.start : sharpest.stop + 2 * reach], self._unit[sharpest])) ** 2
        found = np.zeros(1, ACQUISITION)
        found["candidate"] = found["strongest"] = first + lag - self.window_offset
        choose_timing(
            profile[None], np.median(profile, keepdims=True), np.array([reach]), self._guard, self._earliest, found
        )
        acquisition = Acquisition._make(found.tolist()[0])._replace(match=coefficient, cfo_rad_per_sample=cfo)
        return self._fit.measured(acquisition, samples[acquisition.start + self.window_offset - first :])

    def _misfit(self, samples: Complex, first: int, found: Acquisition) -> float:
        """Power per sample that is not explained: the noise, and what a wrong offset moves onto empty carriers."""
        size = len(self._is_empty)
        start = max(found.start - found.early + self.window_offset + self._template.sharpest.stop - size - first, 0)
        window = (samples[start : start + size] - found.dc) * np.exp(-1j * found.cfo_rad_per_sample * np.arange(size))
        return found.noise_var + float(np.sum(np.abs(fft.fft(window)[self._is_empty]) ** 2)) / size**2
