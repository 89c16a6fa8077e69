"""Carrier offset, DC and noise from any known samples: what a least-squares channel leaves of them."""

import math

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask
from testbed.phy.waveform import Waveform
from testbed.receiver.preamble.acquisition import SIGNIFICANT_DC, Acquisition
from testbed.receiver.preamble.template import template_of

EARLY_TAPS, MOST_TAPS = 6, 96


class TemplateFit:
    def __init__(self, waveform: Waveform) -> None:
        self._template = template = template_of(waveform)
        self.offset, self.size = template.offset, len(template.samples)
        self._fitted, self._paths = _channel_basis(template.samples, template.is_known, waveform.guard)

    def measured(self, acquisition: Acquisition, samples: Complex) -> Acquisition:
        """`samples` begin where the template's first path arrives."""
        heard = samples[: self.size].astype(complex)
        cfo, cfo_var, dc, noise_var = self._measure(heard[self._fitted], acquisition.cfo_rad_per_sample)
        power = float(np.mean(np.abs(heard[self._template.samples != 0] - dc) ** 2))
        noise_var = max(noise_var, 1e-10 * power)
        return acquisition._replace(cfo_rad_per_sample=cfo, cfo_var=cfo_var, dc=dc, noise_var=noise_var, power=power)

    def _measure(self, heard: Complex, cfo: float) -> tuple[float, float, complex, float]:
        """Carrier offset, its variance, DC and noise, by Gauss-Newton steps with the channel's taps left free."""
        paths, times, dc = self._paths, self._fitted - self._fitted.mean(), 0j

        def unexplained(values: Complex) -> Complex:
            left: Complex = values - paths @ (values.conj() @ paths).conj()
            return left

        for _ in range(3):
            back = np.exp(-1j * cfo * times)
            left, tone = unexplained(heard * back), unexplained(back)
            tone_energy = np.vdot(tone, tone).real + 1e-9
            dc = complex(np.vdot(tone, left) / tone_energy)
            left -= dc * tone
            slope = unexplained(1j * times * ((heard - dc) * back - left))
            noise_var = float(np.vdot(left, left).real) / (len(left) - paths.shape[1] - 1) + 1e-300
            # The match itself has placed the offset to within a cycle over the template.
            information = np.vdot(slope, slope).real + noise_var * (len(self._template.samples) / math.pi) ** 2
            cfo += float(np.vdot(slope, left).real / information)
        is_significant = abs(dc) ** 2 * tone_energy >= SIGNIFICANT_DC * noise_var
        return cfo, float(noise_var / (2 * information)), dc * is_significant, noise_var


def _channel_basis(samples: Complex, is_known: Mask, guard: int) -> tuple[Ints, Complex]:
    """The samples that no unknown one reaches through the channel, and an orthonormal basis (n, n_taps) for them."""
    n_taps = max(min(guard + EARLY_TAPS, MOST_TAPS, int(is_known.sum()) // 4), 2)
    early = min(EARLY_TAPS, n_taps // 3)
    padded = np.pad(is_known, (n_taps - 1 - early, early))
    fitted = np.flatnonzero(np.lib.stride_tricks.sliding_window_view(padded, n_taps).all(axis=1))
    delayed = samples[fitted[:, None] - np.arange(-early, n_taps - early)].astype(complex)
    basis, sizes, _ = np.linalg.svd(delayed, full_matrices=False)
    return fitted, np.ascontiguousarray(basis[:, sizes > 1e-5 * sizes[0]])
