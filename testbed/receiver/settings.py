"""What a receiver listens for."""

from collections.abc import Sequence
from dataclasses import dataclass

from testbed.phy.waveform import Waveform
from testbed.receiver.results.sent import Sent


@dataclass(frozen=True, eq=False)
class ReceiverSettings:
    waveform: Waveform
    rate_mbps: float | None = None  # these two matter only without a header
    length: int | None = None
    seed: int = 0  # of the test pattern
    decode_with: str | None = None  # exactly this estimator, with no retry
    sent: Sequence[Sent] = ()  # the bursts of the user's own transmitter, in place of the pattern
    station: str | None = None  # keep only this sender's frames; as `mac.parse_station` gives it
