"""Steady tones: found as lines in a periodogram (Rife and Boorstyn, IEEE Trans. Inf. Theory 20(5), 1974)."""

from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.phasor import phasors
from testbed.receiver.impairments.noise import median

MOST_TONES = 4
LINE = 35.0  # times the median of the periodogram around it; a modulated interferer has no such peak


class Tone(NamedTuple):
    rad_per_sample: float  # from the receiver's centre frequency
    amplitude: complex  # at the time `middle`, where an error of the frequency does not change it
    middle: float  # of the burst, in samples

    def at(self, times: Real) -> Complex:
        return phasors(self.rad_per_sample * (times - self.middle)) * np.complex64(self.amplitude)


def strongest_line(windows: Complex, starts: Ints, least_share: float) -> float | None:
    """Its frequency in radians per sample, if `windows` (n_rows, fft_size) have one with that share of their power."""
    size = windows.shape[1]
    samples = np.zeros(1 << int(1.5 * (starts[-1] + size)).bit_length(), np.complex64)
    samples[starts[:, None] + np.arange(size)] = windows
    sizes = np.abs(np.fft.fft(samples, norm="ortho"))
    peak, reach = int(np.argmax(sizes)), max(len(samples) // size, 24)
    around = sizes.take(np.arange(peak - reach, peak + reach + 1), mode="wrap").astype(float)
    below, top, above = around[reach - 1 : reach + 2]
    share = top**2 * len(samples) / (windows.size * np.vdot(windows, windows).real + 1e-300)
    if not (top**2 > LINE * median(around) ** 2 and share > least_share):
        return None
    cycles = (peak + 0.5 * (above - below) / (2 * top - above - below)) / len(samples)
    return float(2 * np.pi * (cycles - round(cycles)))
