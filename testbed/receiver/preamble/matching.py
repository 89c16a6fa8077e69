"""Matching the known preamble near each candidate, over time and over the carrier offsets that look alike."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real, Records
from testbed.common.jit import kernel
from testbed.common.phasor import phasor
from testbed.phy.fields import Repetition
from testbed.phy.preambles import preamble_samples
from testbed.phy.waveform import Waveform

OFFSET_REACH = 1 / 32  # of the carrier, as a share of the bandwidth: the range of a 16-sample repetition
LARGEST_CFO_RAD = 1.1 * 2 * math.pi * OFFSET_REACH  # per sample, with a little more for noise at the edge
MOST_OFFSETS = 5  # tried on one candidate
NOISE_EXPONENT = 19.0  # noise matches the preamble at one lag in about exp(NOISE_EXPONENT)
HIGHEST_THRESHOLD = 0.4  # leaves a short preamble room for multipath
FADING_PART = 64  # samples over which even fast fading holds still


class Matches(NamedTuple):
    """The candidates that match better than noise or a tone would. Lags count from `reach` before each."""

    candidates: Records  # (n,) with the carrier offset that matched best
    coefficients: Real  # (n,) squared and normalised: 1 for a perfect copy
    lags: Ints  # (n,) of the strongest path
    profiles: Real  # (n, n_lags) power against lag


class Matcher:
    def __init__(self, waveform: Waveform, repetition: Repetition) -> None:
        preamble, self._repetition = preamble_samples(waveform), repetition
        self.reach = repetition.length // 3 + waveform.guard  # how far off a candidate may be
        self.span = 2 * self.reach + len(preamble)
        self._energy = float(np.sum(np.abs(preamble) ** 2))
        parts = _parts(waveform)
        self._filters = np.fft.fft(parts, _fast_size(self.span)).conj().astype(np.complex64)
        self._tones = np.fft.fft(preamble[repetition.start :][: repetition.lag])
        most = int(LARGEST_CFO_RAD * repetition.lag / (2 * math.pi)) + 1
        self._shifts = np.arange(-most, most + 1)  # in tones of the repetition

        best_tone = np.abs(np.fft.fft(parts, 8 * len(preamble))).max(axis=1).sum() ** 2 / self._energy
        # Data, and filtered noise, fill only the used band, and match by chance the more for it.
        by_chance = NOISE_EXPONENT * waveform.fft_size / waveform.n_used
        self._threshold = min(float(max(by_chance, 1.2 * best_tone)) / len(preamble), HIGHEST_THRESHOLD)

    def match(self, samples: Complex, candidates: Records) -> Matches:
        """`samples` hold `span` samples from `reach` before each candidate's start on."""
        owners, trials = self._trials(samples, candidates)
        derotated = _derotated(samples, trials, -self.reach, self.span, self._filters.shape[1])
        correlations = np.fft.fft(derotated, norm="ortho")[:, None] * self._filters
        np.fft.ifft(correlations, norm="ortho", out=correlations)
        coefficients, lags = np.empty(len(trials)), np.empty(len(trials), np.int64)
        profiles = np.empty((len(trials), 2 * self.reach + 1))
        _find_peaks(derotated, correlations, self.span - 2 * self.reach, self._energy, coefficients, lags, profiles)
        best: dict[int, int] = {}
        for trial in np.flatnonzero(coefficients > self._threshold).tolist():
            if coefficients[trial] >= coefficients[best.get(owners[trial], trial)]:
                best[owners[trial]] = trial
        kept = np.array([*best.values()], int)
        return Matches(trials[kept], coefficients[kept], lags[kept], profiles[kept])

    def _trials(self, samples: Complex, candidates: Records) -> tuple[list[int], Records]:
        """Each candidate once for each offset that is worth a try, and which candidate that was."""
        cfo = candidates["cfo_rad_per_sample"][:, None] + self._shifts * (2 * math.pi / self._repetition.lag)
        is_tried = np.abs(cfo) <= LARGEST_CFO_RAD
        if len(self._shifts) > MOST_OFFSETS + 2:  # the outermost two are seldom within reach
            merit = self._likelihoods(samples, candidates) * is_tried
            is_tried[:] = False
            np.put_along_axis(is_tried, np.argsort(merit)[:, 1 - MOST_OFFSETS :], True, axis=1)
        owners, shifts = np.nonzero(is_tried | (self._shifts == 0))
        trials = candidates[owners]
        trials["cfo_rad_per_sample"] = cfo[owners, shifts]
        return owners.tolist(), trials

    def _likelihoods(self, samples: Complex, candidates: Records) -> Real:
        """(n, n_shifts) how well the repetition's tones agree with the sent ones at each shift.

        The products of neighbouring tones are compared, as in Schmidl and Cox's equation 43, since timing and channel
        hardly change those.
        """
        start, length, lag = self._repetition
        count = (length // lag + 1) * lag
        periods = _derotated(samples, candidates, start, count, count).reshape(len(candidates), -1, lag)
        heard, sizes = np.fft.fft(periods.sum(axis=1, dtype=complex)), np.abs(self._tones)
        spacing = np.bincount(np.diff(np.flatnonzero(sizes > 0.1 * sizes.max())), minlength=1).argmax()
        heard, sent = (np.fft.fft(tones * np.roll(tones, spacing, axis=-1).conj()) for tones in (heard, self._tones))
        agreement: Real = np.abs(np.fft.ifft(heard * sent.conj()))[:, self._shifts]
        return agreement


def _parts(waveform: Waveform) -> Complex:
    """(n_parts, preamble_samples). They are matched apart and added by size, which forgives an offset and fading."""
    preamble, edges = preamble_samples(waveform), {0, waveform.short_samples, waveform.preamble_samples}
    if waveform.flat:
        edges.update(range(FADING_PART, waveform.short_samples - FADING_PART + 1, FADING_PART))
    time = np.arange(len(preamble))
    return np.array([preamble * ((start <= time) & (time < stop)) for start, stop in pairwise(sorted(edges))], complex)


def _fast_size(least: int) -> int:
    """The next length that has only small factors."""
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 3, 5, 7))


def _derotated(samples: Complex, candidates: Records, offset: int, count: int, width: int) -> Complex:
    """(n, width): `count` samples from `offset` after each start on, without DC and carrier offset; then zeros."""
    rows = np.zeros((len(candidates), width), np.complex64)
    _derotate(samples, candidates, offset, count, rows)
    return rows


@kernel
def _derotate(samples: Complex, candidates: Records, offset: int, count: int, rows: Complex) -> None:
    for number, candidate in enumerate(candidates):
        heard, row = samples[candidate.start + offset :], rows[number]
        dc, cfo = np.complex64(candidate.dc), candidate.cfo_rad_per_sample
        for index in range(count):
            row[index] = (heard[index] - dc) * phasor(-cfo * index)


@kernel
def _find_peaks(
    derotated: Complex, correlations: Complex, size: int, energy: float, coefficients: Real, lags: Ints, profiles: Real
) -> None:
    """Fill in the last three from `correlations` (n, n_parts, width) with a preamble of this size and energy."""
    total, received = np.empty(profiles.shape[1]), np.empty(profiles.shape[1])
    for trial in range(len(derotated)):
        profile = profiles[trial]
        for part in range(correlations.shape[1]):
            # Repetitions would show as echoes, so the last part alone gives the profile: the training, if there is any.
            values = correlations[trial, part]
            for lag in range(len(total)):
                profile[lag] = np.float64(values[lag].real) ** 2 + np.float64(values[lag].imag) ** 2
                total[lag] = math.sqrt(profile[lag]) + (total[lag] if part else 0.0)
        heard, energy_sum = derotated[trial], 1e-300
        for index in range(size):
            energy_sum += _power(heard[index])
        for lag in range(len(total)):
            received[lag] = max(energy_sum, 1e-9 * received[0]) if lag else energy_sum
            if lag + 1 < len(total):
                energy_sum += _power(heard[lag + size]) - _power(heard[lag])
        # A lag that takes in a much stronger burst is held against that power, or it would match best by chance.
        peak, most, usual = 0, 0.0, 2 * received[len(total) // 2]
        for lag in range(len(total)):
            merit = total[lag] ** 2 / max(received[lag], usual)
            if merit > most:
                peak, most = lag, merit
        coefficients[trial], lags[trial] = total[peak] ** 2 / (received[peak] * energy), peak


@kernel
def _power(value: np.complex64) -> float:
    return np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
