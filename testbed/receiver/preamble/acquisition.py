"""Acquire: from candidates to each burst's timing, carrier offset, DC and noise, all from its preamble."""

import math
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real, Records
from testbed.common.jit import kernel
from testbed.common.phasor import phasor
from testbed.common.power import mean_power
from testbed.phy.fields import Repetition, Samples
from testbed.phy.preambles import preamble_samples, repetitions
from testbed.phy.waveform import Waveform
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.preamble.detection import repetition_sums
from testbed.receiver.preamble.matching import Matcher

PATH_THRESHOLD = 0.1  # of the strongest path's power; the side lobes of a band-limited path stay under it
SIGNIFICANT_DC = 5.0  # times the variance of its estimate
LONGEST_DC_PERIOD = 32
SPOILT = 4.0  # a repetition that is this many times worse than the best was cut, or met a gain still settling


class Acquisition(NamedTuple):
    """What one preamble tells."""

    candidate: int  # index at which the detector took the burst to start
    start: int  # index at which its first path arrives
    early: int  # samples by which the FFT windows start early, so that ringing stays within the guard
    strongest: int  # index at which its strongest path arrives
    match: float  # the share of the received power that this path of the preamble explains
    cfo_rad_per_sample: float
    cfo_var: float
    dc: complex
    noise_var: float  # per sample
    power: float  # of the preamble, noise included


ACQUISITION = np.dtype(list(Acquisition.__annotations__.items()))
# `count` samples from `start` on are compared with those `lag` later. The period is 0 unless it sums to zero.
_COMPARISON = np.dtype([(name, np.int64) for name in ("start", "count", "lag", "period")])


class Acquirer:
    def __init__(self, waveform: Waveform, detected_by: Repetition) -> None:
        self._matcher = Matcher(waveform, detected_by)
        self.reach = self._matcher.reach  # samples needed before a candidate
        self.lookahead = self._matcher.span - self.reach  # and from it on
        self._guard = 0 if waveform.flat else waveform.guard
        self._size = waveform.preamble_samples
        self._comparisons = pairs = _comparisons(waveform)
        # Over a long period a carrier offset rotates the DC so far that it sums to zero too.
        self.measures_dc = bool(np.any((pairs["period"] > 0) & (pairs["period"] <= LONGEST_DC_PERIOD)))
        self._earliest = earliest_window(waveform)

    def acquire(self, buffer: SampleBuffer, candidates: Records) -> list[Acquisition]:
        """Of those candidates at which there is a preamble."""
        if not len(candidates):
            return []
        first = int(candidates["start"][0]) - self.reach
        samples = buffer.take_at_bandwidth(first, int(candidates["start"][-1]) + self.lookahead)
        candidates = candidates.copy()
        candidates["start"] -= first
        candidates, coefficients, lags, profiles = self._matcher.match(samples, candidates)
        found = np.zeros(len(candidates), ACQUISITION)
        found["candidate"], found["match"] = first + candidates["start"], coefficients
        found["strongest"] = found["candidate"] - self.reach + lags
        found["cfo_rad_per_sample"] = candidates["cfo_rad_per_sample"]
        # Most lags hold no path, so their median tells the level of noise and side lobes.
        choose_timing(profiles, np.sort(profiles)[:, self.reach].copy(), lags, self._guard, self._earliest, found)
        _measure(samples, first, self._size, self._comparisons, found)
        return [*map(Acquisition._make, found.tolist())]


def retimed(acquired: Records, profiles: Real, firsts: Ints, waveform: Waveform) -> Records:
    """With the timing that later training shows. Its `profiles` (n, n_lags) begin at the indices `firsts` (n,)."""
    found, peaks = acquired.copy(), profiles.argmax(axis=1)
    found["strongest"] = firsts + peaks
    guard = 0 if waveform.flat else waveform.guard
    choose_timing(profiles, np.median(profiles, axis=1), peaks, guard, earliest_window(waveform), found)
    found["strongest"] = acquired["strongest"]  # it remains the preamble's
    return found


def earliest_window(waveform: Waveform) -> int:
    """By how many samples an FFT window may start early. Before a zero-padded symbol it must meet only silence."""
    earliest, silence = waveform.guard // 4 * (not waveform.flat), waveform.guard
    for field in waveform.fields:
        if isinstance(field, Samples):
            silence = 0 if not field.is_known else len(field.samples) - len(np.trim_zeros(field.samples, "b"))
        else:
            earliest = min(earliest, max(silence // 2, 1)) if field.is_padded else earliest
            silence = waveform.guard * field.is_padded
    return earliest


def _comparisons(waveform: Waveform) -> Records:
    """Each repetition is entered late, when the echoes of what went before have died, and left before the next rings.

    Its samples are compared half its length apart, which shows the carrier offset best.
    """
    preamble, rows = preamble_samples(waveform), []
    for start, count, period in repetitions(waveform):
        skip = min(max(waveform.guard - 2, 2), count // 3)
        start, length = start + skip, count + period - skip - 2
        lag = max(length // (2 * period), 1) * period
        if length > lag:
            has_no_dc = abs(preamble[start : start + period].sum()) < 1e-4 * period
            rows.append((start, length - lag, lag, period * has_no_dc))
    return np.array(rows, _COMPARISON)


@kernel
def choose_timing(profiles: Real, medians: Real, peaks: Ints, guard: int, earliest: int, found: Records) -> None:
    """Start at the first clear path, within the guard's length around the peak that holds most power."""
    for number, burst in enumerate(found):
        profile, peak, width = profiles[number], peaks[number], max(guard, 1)
        threshold = max(PATH_THRESHOLD * profile[peak], min(8 * medians[number], 0.5 * profile[peak]))
        low, most = peak, 0.0
        for start in range(max(peak - width + 1, 0), peak + 1):
            power = 0.0
            for lag in range(start, min(start + width, len(profile))):
                power += max(profile[np.uint64(lag)] - threshold, 0.0)
            if power >= most * (1 - 1e-9):
                low, most = start, power
        first = last = peak
        for lag in range(low, min(low + guard, len(profile) - 1)):
            if profile[lag] > threshold and profile[lag] >= profile[lag + 1]:
                first, last = min(first, lag), max(last, lag)
        burst.start = burst.strongest - peak + first
        burst.early = min(max((guard - (last - first) + 1) // 3, 0), earliest)


@kernel
def _measure(samples: Complex, first: int, size: int, comparisons: Records, found: Records) -> None:
    """Fill in carrier offset, DC, noise and power, from preambles of this size. `samples` begin at index `first`."""
    mismatch = np.empty(len(comparisons))
    for burst in found:
        preamble, cfo = samples[burst.start - first :][:size], burst.cfo_rad_per_sample
        limit = SPOILT * _measure_mismatch(preamble, comparisons, mismatch)
        dc, _ = _fit_dc(preamble, comparisons, mismatch, limit, cfo)
        correction, information, longest = 0.0, 0.0, 0
        for row, pair in enumerate(comparisons):
            if not mismatch[row] > limit:
                early, late, product = preamble[pair.start :], preamble[pair.start + pair.lag :], 0j
                for index in range(pair.count):
                    product += (late[index] - dc) * (early[index] - dc).conjugate()
                product *= complex(phasor(-cfo * pair.lag))
                correction += pair.count * pair.lag * math.atan2(product.imag, product.real)
                information += pair.count * pair.lag * pair.lag
                longest = max(longest, pair.count)
        cfo += correction / information
        dc, dc_weight = _fit_dc(preamble, comparisons, mismatch, limit, cfo)

        # The last long repetition tells the noise best: a radio's gain and oscillator settle during the first.
        noise_var = 0.0
        for row, pair in enumerate(comparisons):
            if not mismatch[row] > limit and 2 * pair.count >= longest:
                early, late = preamble[pair.start :], preamble[pair.start + pair.lag :]
                forward, noise_var = phasor(cfo * pair.lag), 0.0
                for index in range(pair.count):
                    error = late[index] - dc - (early[index] - dc) * forward
                    noise_var += error.real**2 + error.imag**2
                noise_var /= 2 * pair.count
        is_significant = (dc.real**2 + dc.imag**2) * dc_weight >= SIGNIFICANT_DC * noise_var
        burst.dc = dc if is_significant else np.complex64(0)
        burst.power = power = mean_power(preamble, burst.dc)
        burst.noise_var = noise_var = max(noise_var, 1e-10 * power)
        inverse_snr = noise_var / max(power - noise_var, 0.1 * power)
        burst.cfo_rad_per_sample, burst.cfo_var = cfo, (inverse_snr + inverse_snr**2 / 2) / information


@kernel
def _measure_mismatch(preamble: Complex, comparisons: Records, mismatch: Real) -> float:
    """Fill in the power that does not repeat over the power that does, for each comparison. Returns the least."""
    least = math.inf
    for row, pair in enumerate(comparisons):
        product, early_sum, late_sum, energy = repetition_sums(preamble, pair.start, pair.count, pair.lag)
        product -= late_sum * early_sum.conjugate() * (1 / pair.count)
        spread = energy - (early_sum.real**2 + early_sum.imag**2 + late_sum.real**2 + late_sum.imag**2) / pair.count
        mismatch[row] = max(spread / (2 * math.hypot(product.real, product.imag) + 1e-300) - 1, 1e-3)
        least = min(least, mismatch[row])
    return least


@kernel
def _fit_dc(
    preamble: Complex, comparisons: Records, mismatch: Real, limit: float, cfo: float
) -> tuple[np.complex64, float]:
    """Least-squares DC from periods where the derotated preamble sums to zero, and its precision in unit noise."""
    matched, weight = 0j, 1e-9
    for row, pair in enumerate(comparisons):
        period = pair.period
        for number in range((pair.count + pair.lag) // period if period and not mismatch[row] > limit else 0):
            total = tone = np.complex64(0)
            for index in range(pair.start + number * period, pair.start + (number + 1) * period):
                back = phasor(-cfo * index)
                total += preamble[np.uint64(index)] * back
                tone += back
            matched += total * tone.conjugate() * (1 / period)
            weight += (tone.real**2 + tone.imag**2) / period
    return np.complex64(matched * (1 / weight)), weight
