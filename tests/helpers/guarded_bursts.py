"""Ideally synchronised bursts through given taps or a given gain, for testing estimators without the receiver."""

import numpy as np

from testbed.channel.models import parse_channel
from testbed.channel.multipath import Multipath
from testbed.estimators.chain import parse_estimator
from testbed.estimators.least_squares import least_squares
from testbed.estimators.model import Observation
from testbed.estimators.wiener import smooth
from testbed.phy.catalogue import load_waveform
from testbed.phy.framing import frame_bits
from testbed.phy.layout import layout_for, length_for
from testbed.phy.modulation import encode, fill_grid, modulate


def white_waveform(fft_size=32, guard=8, constellation="16qam", **more):
    """Every carrier loaded and no pilots, as in Zhuang, Ding and Swindlehurst."""
    return load_waveform({"fft_size": fft_size, "guard": guard, "constellation": constellation, **more})


def gaussian(rng, size):
    return rng.normal(size=(size, 2)) @ [1, 1j] / np.sqrt(2)


def rayleigh(rng, count, decay=3.0):
    taps = gaussian(rng, count) * np.exp(-np.arange(count) / decay / 2)
    return taps / np.linalg.norm(taps)


def sent_grid(waveform, n_symbols, rng, rate=None):
    mode = waveform.mode(rate)
    layout = layout_for(waveform, mode, length_for(waveform, mode, n_symbols))
    bits = frame_bits(waveform, rng.bytes(layout.length), layout.n_padded_bits, 93)
    return layout, fill_grid(layout, encode(layout, bits))


def send(waveform, n_symbols, rng):
    layout, grid = sent_grid(waveform, n_symbols, rng)
    return layout, modulate(layout, grid)


def hear(layout, samples, snr_db, rng):
    noise_var = 10 ** (-snr_db / 10)
    return Observation.from_burst(layout, samples + np.sqrt(noise_var) * gaussian(rng, len(samples)), noise_var)


def observe(waveform, n_symbols, taps, snr_db, rng, lag=0):
    """The observation and the true response; a negative `lag` puts the channel before the given boundary."""
    layout, sent = send(waveform, n_symbols, rng)
    truth = waveform.scale * waveform.steering(lag + np.arange(len(taps))) @ taps
    return hear(layout, np.roll(np.convolve(sent, taps), lag), snr_db, rng), truth


def cross(waveform, n_symbols, channel, esn0_db, rng, rate=None, early=4):
    """The observation, the true response and the sent grid, over a named channel; the window starts `early`."""
    layout, grid = sent_grid(waveform, n_symbols, rng, rate)
    paths = Multipath(parse_channel(channel), waveform.bandwidth_hz, waveform.bandwidth_hz, rng)
    heard = np.convolve(np.pad(modulate(layout, grid), (early, 0)), paths.taps())[paths.latency :]
    truth = paths.response(waveform.carriers * waveform.bandwidth_hz / waveform.fft_size)
    truth = waveform.scale * truth * waveform.steering(np.array([early]))[:, 0]
    return hear(layout, heard, esn0_db - 20 * np.log10(waveform.scale), rng), truth, grid


def on_carriers(layout, received, noise_var):
    """An observation that is made on the grid, and has no samples."""
    return Observation(layout, received.astype(np.complex64), noise_var, None)


def with_null(carrier, fft_size):
    return np.convolve([1, -np.exp(2j * np.pi * carrier / fft_size)], [0.6, 0.2j, -0.1])


def run(text, observation):
    return parse_estimator(text).run(observation)


def errors_db(text, bursts):
    """(n_bursts,) the NMSE on each of these (observation, truth, …)."""
    return np.array([nmse_db(run(text, observation).response, truth) for observation, truth, *_ in bursts])


def known_data_fit(observation, sent):
    """The Wiener filter on least squares, with every sent symbol known."""
    return smooth(observation.waveform, *least_squares(observation.grid, sent, observation.noise_var))[0]


def nmse_db(values, truth):
    return 10 * np.log10(np.sum(np.abs(values - truth) ** 2) / np.sum(np.abs(truth) ** 2) + 1e-30)


def shape_db(text, observation, truth):
    """The NMSE at the best complex scale, as the papers score a blind method."""
    response = run(text, observation).response
    return nmse_db(response * np.vdot(response, truth) / np.vdot(response, response), truth)
