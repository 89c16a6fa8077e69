"""Confirm each detection, by cross-correlating the samples around it with the known preamble.

The peak is the strongest path. The detector knows the CFO only modulo the spacing of the repetition's tones, so each
whole number of tones that may be missing (the integer CFO) gets a trial of its own, and the best trial wins.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real, Records
from testbed.common.jit import kernel
from testbed.common.phasor import phasor
from testbed.common.power import abs2
from testbed.phy.fields import Repetition
from testbed.phy.preambles import preamble_samples
from testbed.phy.waveform import Waveform
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.preamble.acquisition import HIGHEST_THRESHOLD, LARGEST_CFO_RAD, TONE_MARGIN, chance_level

MOST_TRIALS = 5  # of one detection; a large FFT has hundreds of integer CFOs, and only the likeliest are tried
NOISE_EXPONENT = 19.0  # noise matches the preamble at one lag in about exp(NOISE_EXPONENT)
COHERENT_SAMPLES = 64  # over which even fast fading holds still


class Matches(NamedTuple):
    """The detections that match better than noise or a tone would. Lag 0 lies `reach` before each coarse start."""

    detections: Records  # (n,) with the CFO that matched best
    coefficients: Real  # (n,) squared and normalised: 1 for a perfect copy
    peaks: Ints  # (n,) the lag of the strongest path
    profiles: Real  # (n, n_lags) power delay profiles


class Matcher:
    def __init__(self, waveform: Waveform, repetition: Repetition) -> None:
        preamble, segments = preamble_samples(waveform), _segments(waveform)
        self.reach = repetition.length // 3 + waveform.guard  # by how many samples a coarse start may be off
        self._repetition, self._n_preamble, self._n_read = repetition, len(preamble), len(preamble) + 2 * self.reach
        self._energy = float(np.sum(np.abs(preamble) ** 2))
        self._filters = np.fft.fft(segments, _fast_fft_size(self._n_read)).conj().astype(np.complex64)

        self._tones = np.fft.fft(preamble[repetition.start :][: repetition.lag])
        most = int(LARGEST_CFO_RAD * repetition.lag / (2 * math.pi)) + 1
        self._integer_cfos = np.arange(-most, most + 1)

        # A tone matches best where the preamble's spectrum, here finely sampled, has its peak.
        spectral_peak = np.abs(np.fft.fft(segments, 8 * len(preamble))).max(axis=1).sum()
        by_tone = TONE_MARGIN * float(spectral_peak**2 / self._energy) / len(preamble)
        self._threshold = min(max(chance_level(waveform, NOISE_EXPONENT, len(preamble)), by_tone), HIGHEST_THRESHOLD)

    def match(self, buffer: SampleBuffer, detections: Records) -> Matches:
        """Of one detection or more, in order."""
        trials = self._trials(buffer, detections)
        received = _derotated(buffer, trials, -self.reach, self._n_read, width=self._filters.shape[1])
        correlations = np.fft.fft(received, norm="ortho")[:, None] * self._filters
        np.fft.ifft(correlations, norm="ortho", out=correlations)

        n_trials, n_lags = len(trials), 2 * self.reach + 1
        heights, peaks, profiles = np.empty(n_trials), np.empty(n_trials, np.int64), np.empty((n_trials, n_lags))
        _find_peaks(received, correlations, self._n_preamble, heights, peaks, profiles)
        coefficients = heights / self._energy

        passed = np.flatnonzero(coefficients > self._threshold)
        rising = passed[np.argsort(coefficients[passed], kind="stable")]
        best = dict(zip(trials["coarse_start"][rising].tolist(), rising.tolist(), strict=True))  # the last one stays
        kept = np.array(sorted(best.values()), int)
        return Matches(trials[kept], coefficients[kept], peaks[kept], profiles[kept])

    def _trials(self, buffer: SampleBuffer, detections: Records) -> Records:
        """Each detection, once for each CFO that is worth a trial. The detector's own always is."""
        cfos = detections["cfo_rad_per_sample"][:, None] + self._integer_cfos * (2 * math.pi / self._repetition.lag)
        is_tried = np.abs(cfos) <= LARGEST_CFO_RAD
        if len(self._integer_cfos) > MOST_TRIALS + 2:  # the outermost two are seldom within range
            likeliest = np.argsort(self._likelihoods(buffer, detections) * is_tried)[:, 1 - MOST_TRIALS :]
            is_tried[:] = False
            np.put_along_axis(is_tried, likeliest, True, axis=1)
        rows, columns = np.nonzero(is_tried | (self._integer_cfos == 0))
        trials = detections[rows]
        trials["cfo_rad_per_sample"] = cfos[rows, columns]
        return trials

    def _likelihoods(self, buffer: SampleBuffer, detections: Records) -> Real:
        """(n, n_integer_cfos) how well the repetition's tones agree with the sent ones, shifted by each integer CFO.

        The products of neighbouring tones are compared, as in Schmidl and Cox's equation 43, since timing and channel
        hardly change those.
        """
        start, length, lag = self._repetition
        count = (length // lag + 1) * lag
        periods = _derotated(buffer, detections, start, count, width=count).reshape(len(detections), -1, lag)
        tones = np.fft.fft(periods.sum(axis=1, dtype=complex))
        filled = np.flatnonzero(np.abs(self._tones) > 0.1 * np.abs(self._tones).max())
        spacing = np.bincount(np.diff(filled), minlength=1).argmax()  # the commonest one
        received, sent = (each * np.roll(each, spacing, axis=-1).conj() for each in (tones, self._tones))
        agreement: Real = np.abs(np.fft.ifft(np.fft.fft(received) * np.fft.fft(sent).conj()))
        return agreement[:, self._integer_cfos]


def _segments(waveform: Waveform) -> Complex:
    """(n_segments, preamble_samples) the preamble's short part and its training, each with zeros in the other's stead.

    Their correlations are added non-coherently, which forgives an error of the CFO. Under flat fading the short part
    is cut further.
    """
    preamble, edges = preamble_samples(waveform), {0, waveform.short_samples, waveform.preamble_samples}
    if waveform.flat:
        edges.update(range(COHERENT_SAMPLES, waveform.short_samples - COHERENT_SAMPLES + 1, COHERENT_SAMPLES))
    time = np.arange(len(preamble))
    return np.array([preamble * ((start <= time) & (time < stop)) for start, stop in pairwise(sorted(edges))], complex)


def _fast_fft_size(least: int) -> int:
    """The next length that is 1, 3, 5 or 7 times a power of two."""
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 3, 5, 7))


def _derotated(buffer: SampleBuffer, detections: Records, offset: int, count: int, width: int) -> Complex:
    """(n, width): `count` samples from `offset` after each coarse start on, without DC and CFO; then zeros."""
    starts, rows = detections["coarse_start"] + offset, np.zeros((len(detections), width), np.complex64)
    _derotate(buffer.take_at_bandwidth(starts[0], starts[-1] + count), starts - starts[0], detections, count, rows)
    return rows


@kernel
def _derotate(samples: Complex, starts: Ints, detections: Records, count: int, rows: Complex) -> None:
    for number, detection in enumerate(detections):
        received, row = samples[starts[number] :], rows[number]
        dc, cfo = np.complex64(detection.dc), detection.cfo_rad_per_sample
        for index in range(count):
            row[index] = (received[index] - dc) * phasor(-cfo * index)


@kernel
def _find_peaks(
    received: Complex, correlations: Complex, n_preamble: int, heights: Real, peaks: Ints, profiles: Real
) -> None:
    """Fill in the last three, for each trial, from `received` (n, width) and `correlations` (n, n_segments, width).

    A height is (Σ |correlation|)² at the peak, summed over the segments, over the energy that was received there.
    """
    n_lags = profiles.shape[1]
    magnitudes, energies = np.empty(n_lags), np.empty(n_lags)
    for trial in range(len(received)):
        profile = profiles[trial]
        for segment in range(correlations.shape[1]):
            # Repetitions would show as echoes, so the last segment alone leaves its profile: the training, if any.
            correlation = correlations[trial, segment]
            for lag in range(n_lags):
                profile[lag] = abs2(np.complex128(correlation[lag]))
                magnitudes[lag] = math.sqrt(profile[lag]) + (magnitudes[lag] if segment else 0.0)
        _moving_energy(received[trial], n_preamble, energies)
        # A lag that takes in a much stronger burst is held against that energy, or it would match best by chance.
        peak, most, usual = 0, 0.0, 2 * energies[n_lags // 2]
        for lag in range(n_lags):
            merit = magnitudes[lag] ** 2 / max(energies[lag], usual)
            if merit > most:
                peak, most = lag, merit
        heights[trial], peaks[trial] = magnitudes[peak] ** 2 / energies[peak], peak


@kernel
def _moving_energy(samples: Complex, count: int, energies: Real) -> None:
    """Fill in the energy of `count` samples from each lag on."""
    energy = 1e-300
    for index in range(count):
        energy += abs2(np.complex128(samples[index]))
    energies[0], rounding = energy, 1e-9 * energy  # the running sum must not reach zero in silence
    for lag in range(1, len(energies)):
        energy += abs2(np.complex128(samples[lag - 1 + count])) - abs2(np.complex128(samples[lag - 1]))
        energies[lag] = max(energy, rounding)
