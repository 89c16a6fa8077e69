"""The SNR at which the whole receiver loses one frame in ten, in simulated air."""

import statistics
from collections.abc import Iterator

import numpy as np

from testbed.channel.air import Air, AirStream
from testbed.experiments.bench import RATES_MBPS, Measurement
from testbed.iq.stream import Block
from testbed.phy.catalogue import load_waveform
from testbed.phy.modulation import transmit
from testbed.phy.pattern import pattern_psdu, pattern_scrambler_state
from testbed.receiver.receiver import Receiver
from testbed.receiver.results.burst import Burst
from testbed.receiver.settings import ReceiverSettings

WIFI = load_waveform("wifi")
LOSS = 0.1
FRAME_BYTES = 1000
QUIET_SAMPLES = 400
FIRST_SNR_DB, FIRST_STEP_DB = 15.0, 20.0
# Each with the step of the search in dB, and its number of frames: with fading, loss falls slowly with SNR.
CHANNELS = {"AWGN": ("awgn", 0.2, 800), "Rayleigh, 50 ns": ("rayleigh:taps=8,decay=1", 0.5, 3000)}


def sensitivity() -> Iterator[Measurement]:
    for name, (channel, step_db, n_frames) in CHANNELS.items():
        for rate_mbps in RATES_MBPS:
            snr_db = threshold_db(rate_mbps, channel, step_db, n_frames)
            yield Measurement(f"{rate_mbps} Mb/s, {name}", f"{snr_db:.1f} dB SNR for {LOSS:.0%} loss")


def threshold_db(rate_mbps: float, channel: str, step_db: float, n_frames: int) -> float:
    """A staircase goes down after each good frame and up after each lost one, in steps that balance at LOSS.

    Its steps shrink to `step_db`, and the mean leaves out the first fifth of the way.
    """
    snr_db, visited = FIRST_SNR_DB, []
    for seed in range(n_frames):
        bursts = over_the_air(rate_mbps, FRAME_BYTES, Air(channel, snr_db, cfo_hz=50e3), seed)
        is_lost = not any(burst.fcs_ok for burst in bursts)
        snr_db += max(FIRST_STEP_DB * 0.95**seed, step_db) * (is_lost - LOSS)
        visited.append(snr_db)
    return statistics.mean(visited[n_frames // 5 :])


def over_the_air(rate_mbps: float, length: int, air: Air, seed: int) -> list[Burst]:
    """What a receiver with default settings makes of one test burst."""
    sent = transmit(WIFI, WIFI.mode(rate_mbps), pattern_psdu(WIFI, length, 0, seed), pattern_scrambler_state(seed))
    heard = AirStream(air, WIFI.sample_rate_hz, seed=seed).carry(np.pad(sent, QUIET_SAMPLES))
    return list(Receiver(ReceiverSettings(WIFI)).receive([Block(heard)]))
