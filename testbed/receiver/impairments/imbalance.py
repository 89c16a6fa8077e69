"""IQ imbalance, which adds a mirror image: `x + image * conj(x)` (Valkama et al., IEEE Trans. Signal Process. 49(10)).

The sender's image passes the channel and shares the signal's carrier offset. The receiver's does neither.
"""

import cmath
import math
from functools import lru_cache

import numpy as np

from testbed.common.arrays import Complex, Ints
from testbed.phy.waveform import Waveform


@lru_cache(16)
def mirror_columns(waveform: Waveform) -> Ints:
    """(n_shifts, n_used) the column of the carrier `shift - k` for each carrier k, or n_used if that is not used.

    Shifts count as an FFT's bins do, up to twice the largest carrier offset on either side.
    """
    columns, most = np.full(waveform.fft_size, waveform.n_used, np.uint32), waveform.fft_size // 12 + 1
    columns[waveform.bins] = np.arange(waveform.n_used)
    return columns.take(np.subtract.outer(np.r_[: most + 1, -most:0], waveform.carriers), mode="wrap")


def mirrored(waveform: Waveform, sent: Complex) -> Complex:
    """(n_rows, n_used) the grid of the conjugate of the samples that `sent` makes."""
    columns = mirror_columns(waveform)[0]
    image: Complex = sent.take(columns, axis=1, mode="clip").conj() * (columns < waveform.n_used)
    return image


def gain_and_phase(image: complex, is_receiver: bool) -> tuple[float, float]:
    """The gain g in dB and the angle φ in degrees, where Q comes out as g (Q cos φ - I sin φ).

    A sender's `image` is what it adds. A receiver's is what must be taken away: `y - image * conj(y)`.
    """
    branch = (1 - image) / (1 + image) if is_receiver else (1 - 2 * image + abs(image) ** 2) / (1 - abs(image) ** 2)
    return 20 * math.log10(abs(branch)), math.degrees(cmath.phase(branch))
