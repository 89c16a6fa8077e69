"""A saturated stream whose every frame has another rate and length, as in a network. Run with a duration and a path."""

import sys

import numpy as np

from testbed.channel.air import Air, AirStream
from testbed.common.arrays import Complex
from testbed.phy.catalogue import load_waveform
from testbed.phy.modulation import transmit
from testbed.phy.pattern import pattern_psdu

RATES_MBPS = (24, 36, 48, 54)
LENGTHS = (100, 1501)
GAP_SAMPLES = 400


def mixed_traffic(seconds: float) -> Complex:
    waveform, rng = load_waveform("wifi"), np.random.default_rng(0)
    pieces: list[Complex] = []
    while sum(map(len, pieces)) < seconds * waveform.sample_rate_hz:
        psdu = pattern_psdu(waveform, int(rng.integers(*LENGTHS)), 0, len(pieces))
        pieces.append(np.pad(transmit(waveform, waveform.mode(rng.choice(RATES_MBPS)), psdu), GAP_SAMPLES // 2))
    air = AirStream(Air(snr_db=30, cfo_hz=50e3), waveform.sample_rate_hz, seed=0)
    return np.concatenate([air.carry(np.concatenate(pieces)), air.flush()], dtype=np.complex64)


if __name__ == "__main__":
    mixed_traffic(float(sys.argv[1])).tofile(sys.argv[2])
