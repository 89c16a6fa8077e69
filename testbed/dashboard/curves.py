"""From a channel's response on the used carriers to the curves that are drawn."""

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.units import decibels
from testbed.link.remote.messages import BurstView, Session
from testbed.link.remote.spectrum import SILENCE_DB


def magnitude_db(values: Complex) -> Real:
    return np.asarray(20 * np.log10(np.maximum(np.abs(values), 1e-15)))


def is_silent(density_db: Real) -> bool:
    return bool(np.all(density_db < SILENCE_DB + 1))


def level_db(density_db: Real, sample_rate_hz: float) -> float | None:
    """The power of samples with this (n_bins,) spectrum per hertz; None if it was not measured, or is 0."""
    if is_silent(density_db):
        return None
    density = np.mean(10 ** (density_db.astype(float).clip(max=300) / 10))
    return decibels(float(density) * sample_rate_hz) if np.isfinite(density) else None


def leading_response(burst: BurstView) -> Complex | None:
    """The reference, or without one the first estimate."""
    responses = (burst.reference, *(result.response for result in burst.results.values()))
    return next((response for response in responses if response is not None), None)


def common_rotation(carriers: Ints, response: Complex) -> Complex:
    """(n_used,) the factors of size 1 that take the mean delay, and then the mean phase, out of `response`."""
    steps = np.diff(carriers)
    nearest = steps.min(initial=1 << 16)
    slope = np.angle(np.sum((response[1:] * response[:-1].conj())[steps == nearest])) / nearest
    undelayed = np.exp(-1j * slope * carriers)
    return np.asarray(undelayed * np.exp(-1j * np.angle(np.sum(response * undelayed))))


def impulse_response(session: Session, carriers: Ints, response: Complex) -> tuple[Real, Real]:
    """Delays in seconds around the guard, and the magnitude there in dB. A lone path peaks at its gain.

    Holes among the carriers are bridged and the band is tapered (Hann), or their side lobes would bury weak paths.
    """
    fft_size = session.fft_size
    band = np.arange(carriers[0], carriers[-1] + 1)
    rotation = common_rotation(carriers, response)
    turn = np.interp(band, carriers, np.unwrap(np.angle(rotation)))
    bridged = np.interp(band, carriers, response * rotation) * np.exp(-1j * turn)
    taper = np.hanning(len(band) + 2)[1:-1]
    reach = max(session.guard, fft_size / 8)
    n_delays = max(fft_size * int(np.clip(64 // reach, 2, 16)), len(band))
    taps = np.fft.fftshift(np.fft.ifft(bridged * taper, n_delays)) * n_delays / taper.sum()
    delays = np.fft.fftshift(np.fft.fftfreq(n_delays)) * fft_size
    shown = (delays >= -reach / 4) & (delays <= 1.5 * reach)
    return delays[shown] / session.bandwidth_hz, magnitude_db(taps[shown])
