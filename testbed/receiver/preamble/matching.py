"""Confirm each detection, by cross-correlating the samples around it with the known preamble.

The peak is the strongest path. The detector knows the CFO only modulo the spacing of the repetition's tones, so each
whole number of tones that may be missing (the integer CFO) gets a trial of its own, and the best trial wins.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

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
        self.reach = repetition.length // 3 + waveform.guard  # by how many samples a coarse start may be off
        preamble, starts = preamble_samples(waveform), _segment_starts(waveform)
        self._repetition, self._n_preamble = repetition, len(preamble)
        self._energy = float(np.sum(np.abs(preamble) ** 2))

        segments = np.split(preamble.astype(complex), starts[1:])
        self._offsets, self._fft_size = starts - self.reach, _fast_fft_size(max(map(len, segments)) + 2 * self.reach)
        self._filters = np.array([np.fft.fft(each, self._fft_size).conj() for each in segments], np.complex64)
        self.stop = int(self._offsets[-1]) + self._fft_size  # it reads so far beyond a coarse start

        self._tones = np.fft.fft(preamble[repetition.start :][: repetition.lag])
        most = int(LARGEST_CFO_RAD * repetition.lag / (2 * math.pi)) + 1
        self._integer_cfos = np.arange(-most, most + 1)

        # A tone matches best where the preamble's spectrum, here finely sampled, has its peak.
        spectral_peak = sum(np.abs(np.fft.fft(each, 8 * len(preamble))).max() for each in segments)
        by_tone = TONE_MARGIN * float(spectral_peak**2 / self._energy) / len(preamble)
        self._threshold = min(max(chance_level(waveform, NOISE_EXPONENT, len(preamble)), by_tone), HIGHEST_THRESHOLD)

    def match(self, buffer: SampleBuffer, detections: Records) -> Matches:
        """Of one detection or more, in order."""
        trials = self._trials(buffer, detections)
        magnitudes, energies = self._correlate(buffer, trials), self._energies(buffer, trials)
        squares = magnitudes.sum(axis=1) ** 2  # adding the segments non-coherently forgives an error of the CFO
        # A lag that takes in over twice the usual energy is held against it, or a stronger burst would match by chance.
        peaks = np.argmax(squares / np.maximum(energies, 2 * energies[:, self.reach, None]), axis=1)
        at_peaks = np.arange(len(trials)), peaks
        coefficients = squares[at_peaks] / (energies[at_peaks] * self._energy)

        kept = _best_trials(trials, coefficients)
        kept = kept[coefficients[kept] > self._threshold]
        # Repetitions would show as echoes, so the last segment alone gives the profile: the training, if there is any.
        return Matches(trials[kept], coefficients[kept], peaks[kept], magnitudes[kept, -1] ** 2)

    def _correlate(self, buffer: SampleBuffer, trials: Records) -> Real:
        """(n, n_segments, n_lags) the magnitude of the correlation with each segment of the preamble."""
        runs: NDArray[Any] = _derotated(buffer, trials, self._offsets, self._fft_size)
        np.fft.fft(runs, norm="ortho", out=runs)  # in place, so that they stay in the cache
        runs *= self._filters
        np.fft.ifft(runs, norm="ortho", out=runs)
        magnitudes: Real = np.abs(runs[:, :, : 2 * self.reach + 1])
        return magnitudes

    def _energies(self, buffer: SampleBuffer, trials: Records) -> Real:
        """(n, n_lags) of the received samples that the preamble covers at each lag, without DC."""
        starts, energies = trials["coarse_start"] - self.reach, np.empty((len(trials), 2 * self.reach + 1), np.float32)
        samples = buffer.take_at_bandwidth(starts[0], starts[-1] + 2 * self.reach + self._n_preamble)
        _moving_energies(samples, starts - starts[0], trials, self._n_preamble, energies)
        return energies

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
        periods = _derotated(buffer, detections, np.array([start]), count).reshape(len(detections), -1, lag)
        tones = np.fft.fft(periods.sum(axis=1, dtype=complex))
        filled = np.flatnonzero(np.abs(self._tones) > 0.1 * np.abs(self._tones).max())
        spacing = np.bincount(np.diff(filled), minlength=1).argmax()  # the commonest one
        received, sent = (each * np.roll(each, spacing, axis=-1).conj() for each in (tones, self._tones))
        agreement: Real = np.abs(np.fft.ifft(np.fft.fft(received) * np.fft.fft(sent).conj()))
        return agreement[:, self._integer_cfos]


def _best_trials(trials: Records, coefficients: Real) -> Ints:
    """The index of each detection's best trial."""
    order = np.lexsort((-coefficients, trials["coarse_start"]))
    best: Ints = order[np.unique(trials["coarse_start"][order], return_index=True)[1]]
    return best


def _segment_starts(waveform: Waveform) -> Ints:
    """The preamble's short part and its training are correlated apart. Under flat fading the first is cut further."""
    starts = {0, waveform.short_samples} - {waveform.preamble_samples}
    if waveform.flat:
        starts.update(range(COHERENT_SAMPLES, waveform.short_samples - COHERENT_SAMPLES + 1, COHERENT_SAMPLES))
    return np.array(sorted(starts))


def _fast_fft_size(least: int) -> int:
    """The next length that is a small odd number times a power of two."""
    return min(odd << ((least - 1) // odd).bit_length() for odd in (1, 3, 5, 7, 9))


def _derotated(buffer: SampleBuffer, detections: Records, offsets: Ints, count: int) -> Complex:
    """(n, n_offsets, count) the samples from each offset after each coarse start on, without DC and CFO."""
    starts = detections["coarse_start"][:, None] + offsets
    first, runs = starts[0, 0], np.empty((*starts.shape, count), np.complex64)
    _derotate(buffer.take_at_bandwidth(first, starts[-1, -1] + count), starts - first, detections, runs)
    return runs


@kernel
def _derotate(samples: Complex, starts: Ints, detections: Records, runs: Complex) -> None:
    derotation = np.empty(runs.shape[2], np.complex64)
    for number, detection in enumerate(detections):
        dc, cfo = np.complex64(detection.dc), detection.cfo_rad_per_sample
        for index in range(len(derotation)):
            derotation[index] = phasor(-cfo * index)
        for segment in range(runs.shape[1]):
            received, run = samples[starts[number, segment] :], runs[number, segment]
            for index in range(len(run)):
                run[index] = (received[index] - dc) * derotation[index]


@kernel
def _moving_energies(samples: Complex, starts: Ints, trials: Records, count: int, energies: Real) -> None:
    for number, trial in enumerate(trials):
        leaving, entering, dc = samples[starts[number] :], samples[starts[number] + count :], np.complex64(trial.dc)
        energy = 1e-35  # which single precision still holds
        for index in range(count):
            energy += abs2(np.complex128(leaving[index] - dc))
        energies[number, 0], rounding = energy, 1e-9 * energy  # the running sum must not reach zero in silence
        for lag in range(energies.shape[1] - 1):
            energy += abs2(np.complex128(entering[lag] - dc)) - abs2(np.complex128(leaving[lag] - dc))
            energies[number, lag + 1] = max(energy, rounding)
