"""Test bursts through the simulated air and the whole receiver."""

import numpy as np

from testbed.channel.air import Air, AirStream
from testbed.iq.stream import Block
from testbed.phy.layout import default_length
from testbed.phy.modulation import transmit
from testbed.phy.pattern import pattern_psdu, pattern_scrambler_state
from testbed.receiver.receiver import Receiver
from testbed.receiver.settings import ReceiverSettings
from testbed.scoring.scorer import Scorer


def numbered_burst(waveform, number=0, rate=None, length=None, seed=0):
    """The PSDU and the samples."""
    mode = waveform.mode(rate)
    psdu = pattern_psdu(waveform, length or default_length(waveform, mode), seed, number)
    return psdu, transmit(waveform, mode, psdu, pattern_scrambler_state(number))


def send(waveform, count=3, rate=None, length=None, gap=400, seed=1, **air):
    """The PSDUs, and the samples as heard. Each burst meets a new channel."""
    stream = AirStream(Air(**air), waveform.sample_rate_hz, seed=seed, bandwidth_hz=waveform.bandwidth_hz)
    silence, psdus, pieces = np.zeros(gap * waveform.oversampling), [], []
    for number in range(count):
        psdu, samples = numbered_burst(waveform, number, rate, length)
        psdus.append(psdu)
        pieces.append(stream.carry(np.r_[silence, samples, silence]))
        stream.redraw()
    return psdus, np.concatenate([*pieces, stream.flush()])


def receive(waveform, samples, block=None, estimators=(), **settings):
    """The bursts and the counts."""
    receiver, bursts = Receiver(ReceiverSettings(waveform, **settings)), []
    for start in range(0, len(samples), block or len(samples)):
        bursts += receiver.feed(Block(samples[start : start + (block or len(samples))].astype(np.complex64), start))
    return list(map(Scorer(estimators).scored, bursts + receiver.flush())), receiver.counts


def noise(rng, count, power=1.0):
    return rng.standard_normal(2 * count).view(complex) * np.sqrt(power / 2)
