"""Other users of the band. Each adds itself in place to complex64 samples, however they are cut into blocks."""

import math

import numpy as np

from testbed.channel.impairments import shift_carrier
from testbed.common.arrays import Complex

# Bluetooth's basic rate.
SYMBOL_RATE_HZ = 1e6
CHANNEL_SPACING_HZ = 1e6
SLOT_S = 625e-6
MODULATION_INDEX = 0.32
BANDWIDTH_TIME = 0.5  # of the Gaussian filter

_STEPS = 32  # to a symbol, at which the phase is worked out
_FILTER_SYMBOLS = 2  # on either side


class Tone:
    """A steady carrier, of random phase."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._phase, self._position = rng.uniform(0, math.tau), 0

    def add(self, samples: Complex, power: float, cycles_per_sample: float) -> None:
        tone = np.full(len(samples), math.sqrt(power), np.complex64)
        shift_carrier(tone, math.tau * cycles_per_sample, self._position, self._phase)
        samples += tone
        self._position += len(samples)


class Bluetooth:
    """A packet of random bits in GFSK at the start of each slot. The stream begins at a random place in a slot."""

    def __init__(self, rng: np.random.Generator, sample_rate_hz: float) -> None:
        self._rng, self._sample_rate_hz = rng, sample_rate_hz
        self._slot: Complex = np.empty(0, np.complex64)  # what is left of the present one
        self._n_before = int(rng.uniform(0, SLOT_S * sample_rate_hz))

    def add(self, samples: Complex, power: float, channels_hz: tuple[float, ...], duty: float) -> None:
        """`power` holds during a packet, which fills `duty` of its slot, on any one of `channels_hz`."""
        while len(samples):
            if not len(self._slot):
                self._slot, self._n_before = self._next_slot(channels_hz, duty)[self._n_before :], 0
            part, self._slot = self._slot[: len(samples)], self._slot[len(samples) :]
            samples[: len(part)] += np.float32(math.sqrt(power)) * part
            samples = samples[len(part) :]

    def _next_slot(self, channels_hz: tuple[float, ...], duty: float) -> Complex:
        slot = np.zeros(math.ceil(round(SLOT_S * self._sample_rate_hz, 6)), np.complex64)
        times_s = np.arange(round(duty * len(slot))) / self._sample_rate_hz
        bits = self._rng.choice([-1.0, 1.0], round(SLOT_S * SYMBOL_RATE_HZ) + 1)
        # Each bit turns the phase by ±π times the index, spread out by the Gaussian filter.
        spread = math.sqrt(math.log(2)) / (math.tau * BANDWIDTH_TIME) * _STEPS
        gaussian = np.exp(-0.5 * (np.arange(-_FILTER_SYMBOLS * _STEPS, _FILTER_SYMBOLS * _STEPS + 1) / spread) ** 2)
        steps = np.convolve(np.repeat(bits, _STEPS), gaussian / gaussian.sum(), "same")
        at_steps = np.cumsum(np.append(0, steps)) * (math.pi * MODULATION_INDEX / _STEPS)
        phases = np.interp(times_s * SYMBOL_RATE_HZ * _STEPS, np.arange(len(at_steps)), at_steps)
        phases += math.tau * (self._rng.choice(channels_hz) * times_s + self._rng.random())
        slot[: len(phases)] = np.exp(1j * phases)
        return slot


def hopping_channels_hz(bandwidth_hz: float) -> tuple[float, ...]:
    """The channels that lie wholly within a band, counted from its centre."""
    last = max(math.floor(bandwidth_hz / CHANNEL_SPACING_HZ / 2 - 0.5), 0)
    return tuple(CHANNEL_SPACING_HZ * channel for channel in range(-last, last + 1))
