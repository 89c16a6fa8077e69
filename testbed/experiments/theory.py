"""The errors that Zhou and Giannakis (2001, section III-C1) work out for training and for the blind methods."""

import numpy as np

from testbed.experiments.plan import THEORY
from testbed.phy.constellations import CONSTELLATIONS
from testbed.phy.layout import Layout


def predicted_errors(layout: Layout, noise_var: float, taps: int) -> dict[str, float]:
    """Mean squared errors by label, for PSK of unit power on a still channel, in white noise, at high SNR.

    A fit of `taps` lets in that share of the carriers' noise. The J-th power multiplies the relative noise by J², and
    the paper stops there. Taking the root divides it by J² again.
    """
    n_training = int(np.count_nonzero(layout.is_training))
    order = max(CONSTELLATIONS[index].symmetry for index in layout.constellations)
    denoised = noise_var * taps / layout.waveform.n_used
    blind = denoised / (layout.n_rows - n_training)
    return dict(zip(THEORY, (noise_var / n_training, denoised / n_training, order**2 * blind, blind), strict=True))
