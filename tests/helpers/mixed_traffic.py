"""A small simulated recording of several senders and kinds of frame, whose table is known beforehand."""

from typing import NamedTuple

import numpy as np

from testbed.channel.air import Air, AirStream
from testbed.iq.open import open_sink
from testbed.iq.stream import StreamInfo
from testbed.phy.catalogue import load_waveform
from testbed.phy.mac import with_fcs
from testbed.phy.modulation import transmit

ALICE, BOB = "02:00:00:00:00:0a", "02:00:00:00:00:0b"
PAUSE_SAMPLES = 1000


class Frame(NamedTuple):
    kind: str
    rate_mbps: int
    length: int
    sender: str | None
    gain_db: float = 0
    is_good: bool = True


FRAMES = [
    Frame("beacon", 6, 120, ALICE),
    Frame("data", 24, 600, BOB, -6),
    Frame("ack", 24, 14, None),
    Frame("data", 12, 400, ALICE, -3),
    Frame("data", 24, 500, BOB, is_good=False),
    Frame("data", 24, 700, BOB, -8),
    Frame("beacon", 6, 120, ALICE, -1),
    Frame("data", 12, 300, BOB, -2),
]


def write_mixed_traffic(path):
    """Its tone is so faint that the receiver takes it out only for estimators. Returns the frames' starts."""
    waveform, rng, pieces = load_waveform("wifi"), np.random.default_rng(1), []
    for frame in FRAMES:
        first_byte = {"beacon": 0x80, "data": 0x08, "ack": 0xD4}[frame.kind]
        header = bytes([first_byte, *bytes(9)]) + bytes.fromhex((frame.sender or "").replace(":", ""))
        psdu = with_fcs(header + rng.bytes(frame.length - len(header) - 4))
        samples = transmit(waveform, waveform.mode(frame.rate_mbps), psdu if frame.is_good else psdu[::-1], 1)
        pieces += [np.zeros(PAUSE_SAMPLES), samples * 10 ** (frame.gain_db / 20)]
    air = AirStream(Air("hiperlan2-a:unit_gain", snr_db=38, tone_db=-36, tone_hz=3.1e6), 20e6, seed=1)
    with open_sink(path, StreamInfo(sample_rate_hz=20e6, simulated=True)) as sink:
        sink.write(0.1 * air.carry(np.concatenate([*pieces, np.zeros(PAUSE_SAMPLES)])))
    return np.cumsum([len(piece) for piece in pieces])[::2]
