"""A short piece of a frame's known samples, matched at every lag and at each of a few carrier offsets."""

import math

import numpy as np
from scipy import fft
from scipy.ndimage import maximum_filter1d

from testbed.common.arrays import Complex, Real
from testbed.phy.waveform import Waveform
from testbed.receiver.preamble.matching import HIGHEST_THRESHOLD, LARGEST_CFO_RAD
from testbed.receiver.preamble.template import Template

SHORTEST, LONGEST = 192, 512  # samples; the number of offsets to try grows with them
NOISE_EXPONENT = 13.0  # noise passes the threshold in one trial of exp(NOISE_EXPONENT)
OFFSETS_PER_BIN = 1.5  # an offset half-way between two costs 1.6 dB


class Probe:
    def __init__(self, waveform: Waveform, template: Template) -> None:
        longest = LONGEST if template.has_only_pilots else min(max(waveform.fft_size // 2, SHORTEST), LONGEST)
        stop = min(template.sharpest.stop, template.sharpest.start + max(longest, waveform.symbol_samples))
        after_unknown = int(np.flatnonzero(~template.is_known[:stop]).max(initial=-1)) + 1
        self._start = max(stop - longest, after_unknown)  # in the template
        piece = template.samples[self._start : stop]
        self._size, self._block = len(piece), fft.next_fast_len(8 * len(piece))

        steps = math.ceil(LARGEST_CFO_RAD * OFFSETS_PER_BIN * len(piece) / (2 * math.pi))
        cfos = np.linspace(-LARGEST_CFO_RAD, LARGEST_CFO_RAD, 2 * steps + 1)
        shifted = piece * np.exp(1j * np.outer(cfos, np.arange(len(piece))))
        shifted -= shifted.mean(axis=1, keepdims=True)  # which makes them deaf to DC
        self._filters = fft.fft(shifted / np.linalg.norm(piece), self._block).conj().astype(np.complex64)
        # Data, and filtered noise, fill only the used band, and match by chance the more for it.
        self.threshold = min(NOISE_EXPONENT * waveform.fft_size / waveform.n_used / len(piece), HIGHEST_THRESHOLD)

    def coefficients(self, samples: Complex, n_lags: int) -> Real:
        """(n_lags,) squared correlation coefficients at the best offset, for a template that begins at each lag."""
        size, hop = self._size, self._block - self._size + 1
        samples = samples[self._start : self._start + n_lags + size - 1]
        blocks = np.lib.stride_tricks.sliding_window_view(np.pad(samples, (0, -n_lags % hop)), self._block)[::hop]
        spectra, best = fft.fft(blocks), np.zeros((len(blocks), hop), np.float32)
        for each in self._filters:
            np.maximum(best, np.abs(fft.ifft(spectra * each, overwrite_x=True)[:, :hop]), out=best)

        exact = np.r_[0, samples.astype(complex)]
        sums, totals = np.cumsum(exact), np.cumsum(np.abs(exact) ** 2)
        energies = totals[size:] - totals[:-size]
        spreads = np.abs(energies - np.abs(sums[size:] - sums[:-size]) ** 2 / size)
        # Beside a loud burst, rounding errors in exact silence must not count as a match.
        floors = 1e-8 * maximum_filter1d(energies, 2 * self._block) + 1e-14 * totals[-1] + 1e-300
        coefficients: Real = best.ravel()[:n_lags].astype(float) ** 2 / (spreads + floors)
        return coefficients
