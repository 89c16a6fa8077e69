"""What a preamble tells, and the limits that both ways of finding one share."""

import math
from typing import NamedTuple

import numpy as np

from testbed.phy.waveform import Waveform

OFFSET_REACH = 1 / 32  # the largest CFO, as a share of the bandwidth: the range of a 16-sample repetition
LARGEST_CFO_RAD = 1.1 * 2 * math.pi * OFFSET_REACH  # per sample, with a little more for noise at the edge
HIGHEST_THRESHOLD = 0.4  # of a squared correlation coefficient; it leaves a short preamble room for multipath
TONE_MARGIN = 1.2  # a preamble must match this many times better than the best tone would
SIGNIFICANT_DC = 5.0  # times the variance of its estimate; taking out a smaller DC would mostly add noise
LEAST_NOISE = 1e-10  # of the power, so that the SNR of a noiseless simulation stays finite


class Acquisition(NamedTuple):
    """Indices count samples at the waveform's bandwidth, from the capture's start."""

    coarse_start: int  # index at which the detector took the burst to start
    start: int  # index at which its first path arrives
    early: int  # samples by which the FFT windows start early, so that ringing stays within the guard
    strongest: int  # index at which its strongest path arrives
    match: float  # the share of the received power that this path of the preamble explains
    cfo_rad_per_sample: float
    cfo_var: float = 0.0
    dc: complex = 0j
    noise_var: float = 0.0  # per sample
    power: float = 0.0  # of the preamble, noise included


ACQUISITION = np.dtype(list(Acquisition.__annotations__.items()))  # the same, for kernels


def chance_level(waveform: Waveform, exponent: float, n_samples: int) -> float:
    """The squared correlation coefficient with known samples that noise passes in one trial of exp(exponent).

    In white noise the coefficient is exponential, with a mean of 1 / n_samples. Data and filtered noise fill only the
    used band, and so match better by chance.
    """
    return exponent * waveform.fft_size / waveform.n_used / n_samples
