"""From a fitted rough burst to what the user is told: its SNR, and what was found."""

import math

import numpy as np

from testbed.common.units import decibels
from testbed.receiver.impairments.doppler import doppler_per_sample
from testbed.receiver.impairments.imbalance import gain_and_phase
from testbed.receiver.impairments.model import ImpairmentModel
from testbed.receiver.impairments.noise import narrow_peak
from testbed.receiver.results.findings import Findings

FAINTEST = 0.03  # of the noise; a weaker tone or image is not worth a mention


def measure(model: ImpairmentModel, is_decoded: bool) -> tuple[float, Findings]:
    """The SNR, as a ratio, and the findings. Whatever could not be subtracted counts as noise."""
    waveform, layout, additive, step = model.waveform, model.layout, model.additive, model.gain.step
    levels = model.bin_noise()
    noise_var = float(levels.mean()) / waveform.noise_gain
    during = model.cleaned()[(model.times >= 0) & (model.times < layout.n_samples)]
    power = max(float(np.var(during)) - noise_var, 0.01 * noise_var)
    hz_per_rad, cfo = waveform.bandwidth_hz / (2 * math.pi), float(model.batch.sync["cfo_rad_per_sample"][0])
    found = Findings()

    # A line at the sender's own carrier is its leakage, which lies between the used carriers.
    interferers = [
        (abs(tone.amplitude) ** 2, "tone", tone.rad_per_sample)
        for tone in additive.tones
        if abs(tone.rad_per_sample - cfo) * waveform.fft_size > 0.3
    ]
    levels[0] = min(levels[0], max(levels[1], levels[-1]))
    doppler = doppler_per_sample(layout, model.tracked)
    # Carriers on which a moving channel was lost look like an interferer too.
    if (is_decoded or not doppler) and (peak := narrow_peak(np.fft.fftshift(levels), layout.n_rows)):
        place, level = peak[0] - waveform.fft_size // 2, peak[1] / waveform.fft_size / waveform.noise_gain
        interferers.append((level, "narrowband", 2 * math.pi * place / waveform.fft_size + cfo))
    if interferers and (worst := max(interferers))[0] > FAINTEST * noise_var:
        level_dbc = decibels(worst[0] / power)
        found = found._replace(interferer=worst[1], interferer_hz=worst[2] * hz_per_rad, interferer_dbc=level_dbc)

    if step:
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
    if doppler:
        found = found._replace(doppler_hz=doppler * waveform.bandwidth_hz)
    return power / noise_var, found
