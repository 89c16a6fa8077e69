"""From the fit of an impaired burst to what the user is told: its SNR, and what was found."""

import math
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Real
from testbed.common.units import decibels
from testbed.receiver.impairments.doppler import doppler_per_sample
from testbed.receiver.impairments.imbalance import gain_and_phase
from testbed.receiver.impairments.model import Model
from testbed.receiver.impairments.noise import median, narrow_peak
from testbed.receiver.impairments.posterior import Posterior
from testbed.receiver.results.findings import Findings

FAINTEST = 0.03  # of the noise; a weaker tone or image is not worth a mention
ABOVE_TRACKING = 40.0  # times the tracked channel's error; lag reaches about 30, and Bluetooth over 50
AT_CARRIER_RAD = 0.3  # over one symbol


class _Interferer(NamedTuple):
    power: float  # per sample
    kind: str
    rad_per_sample: float


def measure(posterior: Posterior) -> tuple[float, Findings]:
    """The SNR, as a ratio, and the findings. Whatever could not be subtracted counts as noise."""
    model, layout, waveform = posterior.model, posterior.model.layout, posterior.model.batch.waveform
    additive, levels = model.additive, _noise_by_bin(posterior)
    noise_var = float(levels.mean()) / waveform.noise_gain
    during = model.cleaned()[(model.times >= 0) & (model.times < layout.n_samples)]
    power = max(float(np.var(during)) - noise_var, 0.01 * noise_var)
    found = Findings()

    if doppler := doppler_per_sample(layout, posterior.tracked):
        found = found._replace(doppler_hz=doppler * waveform.bandwidth_hz)
    interferers = _tones(model) + _narrowband(posterior, levels)
    if interferers and (worst := max(interferers)).power > FAINTEST * noise_var:
        hz, dbc = worst.rad_per_sample * waveform.bandwidth_hz / (2 * math.pi), decibels(worst.power / power)
        found = found._replace(interferer=worst.kind, interferer_hz=hz, interferer_dbc=dbc)
    if step := model.step:
        step_db = decibels(abs(step.ratio) ** 2)
        found = found._replace(gain_step_db=step_db, gain_step_s=float(step.at) / waveform.bandwidth_hz)
    if (image := abs(additive.tx_image) ** 2 + abs(additive.rx_image) ** 2) * power > FAINTEST * noise_var:
        found = found._replace(iq_image_dbc=decibels(image))
        if additive.tx_image and additive.is_end_known:
            gain_db, phase_deg = gain_and_phase(additive.tx_image, is_receiver=False)
            found = found._replace(tx_iq_gain_db=gain_db, tx_iq_phase_deg=phase_deg)
        if additive.rx_image and additive.is_end_known:
            gain_db, phase_deg = gain_and_phase(additive.rx_image, is_receiver=True)
            found = found._replace(rx_iq_gain_db=gain_db, rx_iq_phase_deg=phase_deg)
    return power / noise_var, found


def _noise_by_bin(posterior: Posterior) -> Real:
    """(fft_size,) the mean noise in each bin, the unused ones too."""
    batch, used = posterior.model.batch, posterior.noise_energies().mean(axis=0, dtype=float)
    levels: Real = posterior.energies.mean(axis=0, dtype=float)
    levels[0] -= 0.999 * abs(posterior.residual[:, 0].mean()) ** 2  # the sender's leakage; rounding must leave some
    if batch.sync["needs_resampling"][0]:  # a filter has emptied the unused bins
        levels[:] = median(used)
    levels[batch.waveform.bins] = used
    return levels


def _tones(model: Model) -> list[_Interferer]:
    """A line at the sender's own carrier is its leakage, and does no harm between the used carriers."""
    cfo, size = model.batch.sync["cfo_rad_per_sample"][0], model.batch.waveform.fft_size
    tones = [tone for tone in model.additive.tones if abs(tone.rad_per_sample - cfo) * size > AT_CARRIER_RAD]
    return [_Interferer(abs(tone.amplitude) ** 2, "tone", tone.rad_per_sample) for tone in tones]


def _narrowband(posterior: Posterior, levels: Real) -> list[_Interferer]:
    """Carriers on which the tracking of a moving channel lags are loud too, but there the channel is in doubt."""
    model, waveform, size = posterior.model, posterior.model.batch.waveform, len(levels)
    loudest = levels[waveform.bins].argmax()
    if levels[waveform.bins[loudest]] < ABOVE_TRACKING * posterior.tracked.channel_var[:, loudest].mean():
        return []
    levels = np.r_[min(levels[0], max(levels[1], levels[-1])), levels[1:]]  # without what is left of the leakage
    if (peak := narrow_peak(np.fft.fftshift(levels), model.layout.n_rows)) is None:
        return []
    place, level = peak
    rad_per_sample = 2 * math.pi * (place - size // 2) / size + float(model.batch.sync["cfo_rad_per_sample"][0])
    return [_Interferer(level / size / waveform.noise_gain, "narrowband", rad_per_sample)]
