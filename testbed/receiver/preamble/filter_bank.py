"""Detect without repetition: a bank of matched filters for a short run of the known samples, one for each CFO."""

import math

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d

from testbed.common.arrays import Complex, Real
from testbed.phy.waveform import Waveform
from testbed.receiver.preamble.acquisition import HIGHEST_THRESHOLD, LARGEST_CFO_RAD, chance_level
from testbed.receiver.preamble.known_samples import KnownSamples

SHORTEST, LONGEST = 192, 512  # taps; longer filters find weaker bursts, but there must be more of them
NOISE_EXPONENT = 13.0  # noise passes the threshold in one trial of exp(NOISE_EXPONENT)
FILTERS_PER_BIN = 1.5  # of an FFT as long as they are; a CFO half-way between two filters then costs 1.6 dB


class FilterBank:
    def __init__(self, waveform: Waveform, known: KnownSamples) -> None:
        # The run ends within the samples for timing, and holds no unknown one.
        longest = LONGEST if known.has_only_pilots else min(max(waveform.fft_size // 2, SHORTEST), LONGEST)
        stop = min(known.for_timing.stop, known.for_timing.start + max(longest, waveform.symbol_samples))
        after_unknown = int(np.flatnonzero(~known.is_known[:stop]).max(initial=-1)) + 1
        self._start = max(stop - longest, after_unknown)  # among the known samples
        run = known.samples[self._start : stop]
        self._n_taps, self._fft_size = len(run), fft.next_fast_len(8 * len(run))  # so that blocks overlap by little

        n_per_side = math.ceil(LARGEST_CFO_RAD * FILTERS_PER_BIN * len(run) / (2 * math.pi))
        cfos = np.linspace(-LARGEST_CFO_RAD, LARGEST_CFO_RAD, 2 * n_per_side + 1)
        taps = run * np.exp(1j * np.outer(cfos, np.arange(len(run))))
        taps -= taps.mean(axis=1, keepdims=True)  # which gives them a null at DC
        self._filters = fft.fft(taps / np.linalg.norm(run), self._fft_size).conj().astype(np.complex64)
        self.threshold = min(chance_level(waveform, NOISE_EXPONENT, len(run)), HIGHEST_THRESHOLD)

    def coefficients(self, samples: Complex, n_lags: int) -> Real:
        """(n_lags,) the best filter's squared correlation coefficient, were the known samples to begin at each lag."""
        samples = samples[self._start : self._start + n_lags + self._n_taps - 1]
        coefficients: Real = self._largest_outputs(samples, n_lags).astype(float) ** 2 / self._energies(samples)
        return coefficients

    def _largest_outputs(self, samples: Complex, n_lags: int) -> Real:
        """(n_lags,) magnitudes, by overlap-save."""
        hop = self._fft_size - self._n_taps + 1
        blocks = np.lib.stride_tricks.sliding_window_view(np.pad(samples, (0, -n_lags % hop)), self._fft_size)[::hop]
        spectra, largest = fft.fft(blocks), np.zeros((len(blocks), hop), np.float32)
        for response in self._filters:
            np.maximum(largest, np.abs(fft.ifft(spectra * response, overwrite_x=True)[:, :hop]), out=largest)
        return largest.ravel()[:n_lags]

    def _energies(self, samples: Complex) -> Real:
        """(n_lags,) of the samples within the filters, without their mean."""
        n_taps, exact = self._n_taps, np.r_[0, samples.astype(complex)]
        sums, totals = np.cumsum(exact), np.cumsum(np.abs(exact) ** 2)
        energies = totals[n_taps:] - totals[:-n_taps]
        of_means = np.abs(sums[n_taps:] - sums[:-n_taps]) ** 2 / n_taps
        # Beside a loud burst, the rounding errors of the FFTs and of the sums must not make exact silence match.
        rounding = 1e-8 * maximum_filter1d(energies, 2 * self._fft_size) + 1e-14 * totals[-1] + 1e-300
        without_means: Real = np.abs(energies - of_means) + rounding
        return without_means
