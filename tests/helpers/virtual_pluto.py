"""A virtual Pluto on a free loopback port, and what tests of radios share."""

import itertools

import numpy as np

from testbed.channel.air import Air
from testbed.radio.emulator.emulator import Emulator
from testbed.radio.pluto.settings import RadioSettings


def virtual_pluto(snr_db=30, channel="awgn", **options):
    """Use it in a `with`. `options` are those of Emulator: ppm, radios, seed, description, wide, faults, port."""
    return Emulator(Air(channel=channel, snr_db=snr_db), **options)


def radio(**changes):
    """Settings with small buffers, and a time-out that a busy machine does not reach."""
    settings = {"frequency_hz": 2.437e9, "sample_rate_hz": 4e6, "buffer_samples": 8192, "timeout_s": 60}
    return RadioSettings(**settings | changes)


def tone(period=16, n=4096, amplitude=10 ** (-15 / 20)):
    """As strong as a burst."""
    return amplitude * np.exp(2j * np.pi * np.arange(n) / period)


def take(source, n_blocks):
    """The next blocks that hold samples."""
    return list(itertools.islice((block for block in source.blocks() if len(block.samples)), n_blocks))


def power_db(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2))


def peak_hz(samples, rate_hz):
    return np.fft.fftfreq(len(samples), 1 / rate_hz)[np.argmax(np.abs(np.fft.fft(samples)))]


def setting(emulator, file, index=0):
    return emulator.radios[index].attributes.number(file)


def written(emulator):
    """The files of the attributes that clients have written since the last call."""
    writes = emulator.radio.attributes.writes
    return [writes.popleft()[0] for _ in range(len(writes))]
