"""CFO, DC and noise from the parts of a preamble that repeat. They repeat through any channel, so none is fitted.

Each repetition gives a pair of runs of `count` samples, x and then y, which lie `lag` apart:

    y - dc = (x - dc) exp(j cfo lag) + noise

The CFO is the angle of Σ (y - dc) conj(x - dc), over the lag (Moose, IEEE Trans. Commun. 42(10), 1994). Its variance is
(1/SNR + 1/(2 SNR²)) / (count lag²), so several pairs are averaged with the weights count lag². What is left of the
equation is the noise. The DC shows in periods whose sent samples sum to zero.
"""

import math

import numpy as np

from testbed.common.arrays import Complex, Mask, Real, Records
from testbed.common.jit import kernel
from testbed.common.phasor import phasor
from testbed.common.power import abs2, mean_power
from testbed.phy.preambles import preamble_samples, repetitions
from testbed.phy.waveform import Waveform
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.preamble.acquisition import LEAST_NOISE, SIGNIFICANT_DC
from testbed.receiver.preamble.autocorrelation import repetition_sums
from testbed.receiver.preamble.timing import RINGING

LONGEST_DC_PERIOD = 32  # over a longer one the CFO may rotate the DC so far that it sums to zero too
OUTLIER = 4.0  # a pair that repeats this many times worse than the best was cut, or met a gain still settling
LEAST_MISMATCH = 1e-3  # above an SNR of 30 dB, all pairs count as equally good
LEAST_SIGNAL = 0.1  # of the power; it bounds the CFO's variance where the noise seems to be all there is

# `start` counts from the burst's first sample. `dc_period` is the period if that sums to zero, and else 0.
_PAIR = np.dtype([(name, np.int64) for name in ("start", "count", "lag", "dc_period")])


class RepetitionFit:
    def __init__(self, waveform: Waveform) -> None:
        self._n_preamble, self._pairs = waveform.preamble_samples, _pairs(waveform)
        self.measures_dc = any(0 < period <= LONGEST_DC_PERIOD for period in self._pairs["dc_period"])

    def fill_in(self, buffer: SampleBuffer, found: Records) -> None:
        """Complete these ACQUISITIONs, which have their timing and a coarse CFO."""
        if len(found):
            first, stop = found["start"].min(), found["start"].max() + self._n_preamble
            _fit_each(buffer.take_at_bandwidth(first, stop), first, self._n_preamble, self._pairs, found)


def _pairs(waveform: Waveform) -> Records:
    """Each repetition is entered late, when the echoes of what went before have died, and left before the next rings.

    Its samples are compared about half its length apart, which shows the CFO best.
    """
    preamble, pairs = preamble_samples(waveform), []
    for start, n_repeated, period in repetitions(waveform):
        skipped = min(max(waveform.guard - RINGING, RINGING), n_repeated // 3)
        start, length = start + skipped, n_repeated + period - skipped - RINGING
        lag = max(length // (2 * period), 1) * period
        if length > lag:
            sums_to_zero = abs(preamble[start : start + period].sum()) < 1e-4 * period
            pairs.append((start, length - lag, lag, period if sums_to_zero else 0))
    return np.array(pairs, _PAIR)


@kernel
def _fit_each(samples: Complex, first: int, n_preamble: int, pairs: Records, found: Records) -> None:
    """`samples` begin at the index `first`."""
    mismatches, is_used = np.empty(len(pairs)), np.empty(len(pairs), np.bool_)
    for burst in found:
        preamble = samples[burst.start - first :][:n_preamble]
        _choose_pairs(preamble, pairs, mismatches, is_used)
        # DC and CFO each disturb the other's estimate, so the DC is fitted before and after.
        dc, _ = _fit_dc(preamble, pairs, is_used, burst.cfo_rad_per_sample)
        cfo, cfo_weight = _fit_cfo(preamble, pairs, is_used, burst.cfo_rad_per_sample, dc)
        dc, dc_weight = _fit_dc(preamble, pairs, is_used, cfo)
        noise_var = _noise_var(preamble, pairs, is_used, cfo, dc)

        burst.dc = dc if abs2(dc) * dc_weight >= SIGNIFICANT_DC * noise_var else np.complex64(0)
        burst.power = power = mean_power(preamble, burst.dc)
        burst.noise_var = noise_var = max(noise_var, LEAST_NOISE * power)
        inverse_snr = noise_var / max(power - noise_var, LEAST_SIGNAL * power)
        burst.cfo_rad_per_sample, burst.cfo_var = cfo, (inverse_snr + inverse_snr**2 / 2) / cfo_weight


@kernel
def _choose_pairs(preamble: Complex, pairs: Records, mismatches: Real, is_used: Mask) -> None:
    """Fill in the last two. A mismatch is the power that does not repeat over the power that does."""
    least = math.inf
    for number, pair in enumerate(pairs):
        product, early_sum, late_sum, energy = repetition_sums(preamble, pair.start, pair.count, pair.lag)
        covariance = product - late_sum * early_sum.conjugate() * (1 / pair.count)
        energy -= (abs2(early_sum) + abs2(late_sum)) / pair.count
        repeated = 2 * math.hypot(covariance.real, covariance.imag)
        mismatches[number] = max(energy / (repeated + 1e-300) - 1, LEAST_MISMATCH)
        least = min(least, mismatches[number])
    for number, mismatch in enumerate(mismatches):
        is_used[number] = not mismatch > OUTLIER * least


@kernel
def _fit_dc(preamble: Complex, pairs: Records, is_used: Mask, cfo: float) -> tuple[np.complex64, float]:
    """The least-squares DC, and the noise's variance over that of the DC.

    Once the CFO is taken out, the preamble sums to zero over a period, and the DC has become a tone that does not.
    """
    matched, weight = 0j, 1e-9
    for number, pair in enumerate(pairs):
        period = pair.dc_period
        if not (period and is_used[number]):
            continue
        for first in range(pair.start, pair.start + pair.count + pair.lag - period + 1, period):
            total = tone = np.complex64(0)
            for index in range(first, first + period):
                derotation = phasor(-cfo * index)
                total += preamble[np.uint64(index)] * derotation
                tone += derotation
            matched += total * tone.conjugate() * (1 / period)
            weight += abs2(tone) / period
    return np.complex64(matched * (1 / weight)), weight


@kernel
def _fit_cfo(preamble: Complex, pairs: Records, is_used: Mask, coarse: float, dc: np.complex64) -> tuple[float, float]:
    """The CFO nearest to the `coarse` one, and the sum of the pairs' weights."""
    correction, weight = 0.0, 0.0
    for number, pair in enumerate(pairs):
        if is_used[number]:
            early, late, product = preamble[pair.start :], preamble[pair.start + pair.lag :], 0j
            for index in range(pair.count):
                product += (late[index] - dc) * (early[index] - dc).conjugate()
            product *= complex(phasor(-coarse * pair.lag))
            correction += pair.count * pair.lag * math.atan2(product.imag, product.real)
            weight += pair.count * pair.lag * pair.lag
    return coarse + correction / weight, weight


@kernel
def _noise_var(preamble: Complex, pairs: Records, is_used: Mask, cfo: float, dc: np.complex64) -> float:
    """From the last pair that is at least half as long as any: gain and oscillator settle during the first."""
    pair, longest = pairs[0], 0
    for number, other in enumerate(pairs):
        if is_used[number] and 2 * other.count >= longest:
            pair, longest = other, max(longest, other.count)
    early, late = preamble[pair.start :], preamble[pair.start + pair.lag :]
    rotation, energy = phasor(cfo * pair.lag), 0.0
    for index in range(pair.count):
        energy += abs2(late[index] - dc - (early[index] - dc) * rotation)
    return float(energy / (2 * pair.count))
