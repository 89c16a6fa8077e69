"""CFO, DC and noise from any known samples, by least squares together with the channel's taps:

    received[n] = exp(j cfo n) Σ taps[k] known[n - k] + dc + noise[n]

For a given CFO the taps are linear, so they are projected out (Morelli and Mengali, IEEE Trans. Commun. 48(9), 2000).
"""

import math

import numpy as np

from testbed.common.arrays import Complex, Ints
from testbed.phy.waveform import Waveform
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.preamble.acquisition import LEAST_NOISE, SIGNIFICANT_DC, Acquisition
from testbed.receiver.preamble.known_samples import KnownSamples, known_samples

EARLY_TAPS = 6  # before the first path, for its ringing
MOST_TAPS = 96  # bounds the work, which grows with their square
SAMPLES_PER_TAP = 4  # at the least, so that most of the noise is left to be measured
GAUSS_NEWTON_STEPS = 3


class LeastSquaresFit:
    def __init__(self, waveform: Waveform) -> None:
        self._known = known = known_samples(waveform)
        self.stop = known.offset + len(known.samples)  # it reads so far into a burst
        self._fitted, self._basis = _channel_basis(known, waveform.guard)

    def refined(self, buffer: SampleBuffer, coarse: Acquisition) -> Acquisition:
        """From an acquisition that has its timing and a coarse CFO."""
        received = buffer.take_at_bandwidth(coarse.start + self._known.offset, coarse.start + self.stop).astype(complex)
        cfo, cfo_var, dc, noise_var = self._fit(received[self._fitted], coarse.cfo_rad_per_sample)
        power = float(np.mean(np.abs(received[self._known.samples != 0] - dc) ** 2))
        noise_var = max(noise_var, LEAST_NOISE * power)
        return coarse._replace(cfo_rad_per_sample=cfo, cfo_var=cfo_var, dc=dc, noise_var=noise_var, power=power)

    def _fit(self, received: Complex, cfo: float) -> tuple[float, float, complex, float]:
        """The CFO, its variance, the DC and the noise's variance."""
        times = self._fitted - self._fitted.mean()
        degrees_of_freedom = len(received) - self._basis.shape[1] - 1
        # The coarse CFO is right to within a cycle over the known samples, and that serves as a prior.
        prior_precision = (len(self._known.samples) / math.pi) ** 2
        for _ in range(GAUSS_NEWTON_STEPS):
            derotation = np.exp(-1j * cfo * times)  # which is also the tone that it makes of a DC of 1
            residual, tone = self._residual(received * derotation), self._residual(derotation)
            tone_energy = np.vdot(tone, tone).real + 1e-9
            dc = complex(np.vdot(tone, residual) / tone_energy)
            residual -= dc * tone
            noise_var = float(np.vdot(residual, residual).real) / degrees_of_freedom + 1e-300

            slope = self._residual(1j * times * ((received - dc) * derotation - residual))  # of the model, by the CFO
            information = np.vdot(slope, slope).real + noise_var * prior_precision
            cfo += float(np.vdot(slope, residual).real / information)
        is_significant = abs(dc) ** 2 * tone_energy >= SIGNIFICANT_DC * noise_var
        return cfo, float(noise_var / (2 * information)), dc * is_significant, noise_var

    def _residual(self, values: Complex) -> Complex:
        """What no choice of taps explains."""
        residual: Complex = values - self._basis @ (values.conj() @ self._basis).conj()
        return residual


def _channel_basis(known: KnownSamples, guard: int) -> tuple[Ints, Complex]:
    """The (n,) samples that no unknown one reaches through the channel, and their orthonormal basis (n, n_taps)."""
    n_taps = max(min(guard + EARLY_TAPS, MOST_TAPS, int(known.is_known.sum()) // SAMPLES_PER_TAP), 2)
    early = min(EARLY_TAPS, n_taps // 3)
    padded = np.pad(known.is_known, (n_taps - 1 - early, early))
    fitted = np.flatnonzero(np.lib.stride_tricks.sliding_window_view(padded, n_taps).all(axis=1))
    delayed = known.samples[fitted[:, None] - np.arange(-early, n_taps - early)].astype(complex)
    basis, singular_values, _ = np.linalg.svd(delayed, full_matrices=False)
    return fitted, np.ascontiguousarray(basis[:, singular_values > 1e-5 * singular_values[0]])
