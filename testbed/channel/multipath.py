"""A drawn multipath channel, still or moving, applied to a stream."""

import math
from functools import lru_cache

import numpy as np

from testbed.channel.clock import HALF_WIDTH, KAISER_BETA
from testbed.channel.profiles import DelayProfile
from testbed.channel.truth import knot_instants
from testbed.common.arrays import Complex, Real
from testbed.common.errors import UsageError
from testbed.common.interpolation import windowed_sinc
from testbed.common.jit import kernel
from testbed.common.units import format_hz

MAX_DELAY_SAMPLES = 16384
_WAVES = 32  # sinusoids per fading path
_KNOT_RADIANS = 0.08  # Doppler phase between exact evaluations; a straight line between them errs by -62 dB at most
_HOLD_RADIANS = 5e-4  # Doppler phase over which the taps stand still
_KNOTS_AT_ONCE = 256


class Multipath:
    """The paths of `profile` as a filter at `sample_rate_hz`. Instants count input samples.

    A moving path is a sum of equal sinusoids with evenly spread angles of arrival and random phases, which has the
    classical spectrum (Jakes, Microwave Mobile Communications, 1974). A still path is exactly Gaussian.
    """

    def __init__(
        self, profile: DelayProfile, sample_rate_hz: float, bandwidth_hz: float, rng: np.random.Generator
    ) -> None:
        if profile.doppler_hz > bandwidth_hz / 10:
            raise UsageError(f"the Doppler shift may be at most a tenth of the bandwidth, {format_hz(bandwidth_hz)}")
        self.profile = profile
        self._rng = rng
        self._sample_rate_hz = sample_rate_hz
        self._shapes, self._overlap, self.latency = _path_filters(profile, sample_rate_hz, bandwidth_hz)
        self._doppler = 2 * np.pi * profile.doppler_hz / sample_rate_hz if profile.fades else 0.0  # radians per sample
        self._history: Complex = np.zeros(self.length - 1, np.complex64)
        self._position = 0
        self.redraw()

    @property
    def length(self) -> int:
        return int(self._shapes.shape[1])

    @property
    def path_filters(self) -> Real:
        """(path, tap): the impulse response of each path at an amplitude of 1."""
        return self._shapes

    def redraw(self) -> None:
        """Draw an independent channel, which acts from the next sample on."""
        paths = len(self.profile.delays)
        if self._doppler:
            angles = np.pi * (np.arange(_WAVES) + self._rng.random((paths, 1))) / _WAVES
            self._speeds = self._doppler * np.cos(angles)
            waves = np.exp(2j * np.pi * self._rng.random((paths, _WAVES))) / math.sqrt(_WAVES)
        else:
            self._speeds = np.zeros((paths, 1))
            waves = self._rng.standard_normal((paths, 2)).view(complex) / math.sqrt(2)
        self._waves = waves * np.sqrt(self.profile.powers)[:, None]
        self._scale = 1.0
        if self.profile.unit_gain:
            self._scale = 1 / math.sqrt(self.gain(self._position))

    def skip(self, n_samples: int) -> None:
        """Let the time of so many samples pass without carrying them. Call it in the silence between two bursts."""
        self._position += n_samples

    def amplitudes(self, at: float | Real) -> Complex:
        """(..., path) at the instants `at` (...)."""
        phasors = np.exp(1j * np.multiply.outer(at, self._speeds))
        amplitudes: Complex = self._scale * ((phasors * self._waves).sum(axis=-1) + self.profile.rays)
        return amplitudes

    def taps(self, at: float | Real = 0) -> Complex:
        """(..., tap): the impulse response. A path of no delay lies on tap `latency`."""
        return self.amplitudes(at) @ self._shapes

    def response(self, frequencies_hz: Real, at: float | Real = 0) -> Complex:
        """(..., frequency): the response of the filter as it is applied, less its latency."""
        delays = (np.arange(self.length) - self.latency) / self._sample_rate_hz
        response: Complex = self.taps(at) @ np.exp(-2j * np.pi * np.outer(delays, frequencies_hz))
        return response

    def gain(self, at: float = 0) -> float:
        """The mean of |H|² over the waveform's bandwidth."""
        amplitudes = self.amplitudes(at)
        return float(np.vdot(amplitudes, self._overlap @ amplitudes).real)

    def coming_taps(self, first: int, n_samples: int) -> Complex:
        """(knot, tap) for so many samples, which begin `first` after the next one to go in."""
        return self.taps(self._position + first + knot_instants(n_samples, self._doppler))

    def __call__(self, samples: Complex) -> Complex:
        line = np.concatenate([self._history, samples])
        real, imag = line.real.copy(), line.imag.copy()
        out = np.empty(len(samples), np.complex64)
        # Knots and holds lie at fixed instants, so that the cut into blocks changes nothing.
        doppler = max(self._doppler, 1e-15)
        hold = max(1, int(_HOLD_RADIANS / doppler))
        spacing = hold * max(1, int(_KNOT_RADIANS / doppler) // hold)
        for done in range(0, len(samples), spacing * _KNOTS_AT_ONCE):
            part = out[done : done + spacing * _KNOTS_AT_ONCE]
            first, offset = divmod(self._position + done, spacing)
            instants = (first + np.arange((offset + len(part) - 1) // spacing + 2.0)) * spacing - self.latency
            knots = np.ascontiguousarray(self.taps(instants)[:, ::-1], np.complex64)
            _filter(real[done:], imag[done:], knots, offset, spacing, hold, part)
        self._history = line[len(samples) :].copy()
        self._position += len(samples)
        return out


@lru_cache(maxsize=16)
def _path_filters(profile: DelayProfile, sample_rate_hz: float, bandwidth_hz: float) -> tuple[Real, Real, int]:
    """Each path's filter (path, tap), the paths' overlap within the band (path, path), and the filters' latency."""
    delays_s = profile.delays_s(bandwidth_hz)
    delays = delays_s * sample_rate_hz
    if delays.max() > MAX_DELAY_SAMPLES:
        raise UsageError(f"the channel lasts {delays.max():.0f} samples; shorten it to {MAX_DELAY_SAMPLES} or fewer")
    overlap = np.sinc(bandwidth_hz * np.subtract.outer(delays_s, delays_s))
    whole = np.round(delays)
    if np.abs(delays - whole).max() < 1e-6:
        return (np.arange(whole.max() + 1) == whole[:, None]).astype(float), overlap, 0
    taps = np.arange(math.ceil(delays.max()) + 2 * HALF_WIDTH)
    return windowed_sinc(taps - HALF_WIDTH - delays[:, None], HALF_WIDTH, KAISER_BETA), overlap, HALF_WIDTH


@kernel
def _filter(real: Real, imag: Real, knots: Complex, offset: int, spacing: int, hold: int, out: Complex) -> None:
    """Convolve with taps that run straight between `knots` (knot, reversed tap); out[0] is `offset` past the first."""
    length = knots.shape[1]
    taps_re, taps_im = np.empty(length, np.float32), np.empty(length, np.float32)
    n = 0
    while n < len(out):
        knot, within = divmod(offset + n, spacing)
        held = within % hold
        fraction = np.float32((within - held + (hold - 1) / 2) / spacing)
        for tap in range(length):
            value = knots[knot, tap] + fraction * (knots[knot + 1, tap] - knots[knot, tap])
            taps_re[tap], taps_im[tap] = value.real, value.imag
        end = min(len(out), n + hold - held)
        for m in range(n, end):
            re, im = real[m : m + length], imag[m : m + length]
            sum_re = sum_im = np.float32(0)
            for tap in range(length):
                sum_re += taps_re[tap] * re[tap] - taps_im[tap] * im[tap]
                sum_im += taps_re[tap] * im[tap] + taps_im[tap] * re[tap]
            out[m] = complex(sum_re, sum_im)
        n = end
