"""The true channel of a simulated link as JSON, for SigMF metadata and ZeroMQ headers.

It is a list with an entry for each burst, or one entry for all the bursts of a channel that stands still:

- `start`, `count`: the samples for which the entry holds.
- `knots`: how many impulse responses it has, evenly spaced from `start` to `start + count`; 1 if it stands still.
- `taps`: those responses, one after another, as `cf32_le` in Base64. They take a burst of unit power to the stored
  samples, apart from a common delay.
- `cfo_hz`, `clock_ppm`: the simulated offsets.
- `gain_step`, if there is one: the sample after `start` from which the taps are multiplied, and the factor.
"""

import base64
import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import Any

import numpy as np

from testbed.channel.truth import TrueChannel

KEY = "testbed:truth"
TAP_TYPE = np.dtype("<c8")
DAMAGED = "the true channel that came with the samples is damaged, and is ignored"


def encode(channel: TrueChannel) -> dict[str, Any]:
    return {
        "start": channel.start,
        "count": channel.n_samples,
        "cfo_hz": channel.cfo_hz,
        "clock_ppm": channel.clock_ppm,
        "knots": len(channel.taps),
        "taps": base64.b64encode(channel.taps.astype(TAP_TYPE).tobytes()).decode(),
        **({"gain_step": list(channel.gain_step)} if channel.gain_step else {}),
    }


def decode(entries: Any, origin: int = 0) -> tuple[TrueChannel, ...] | None:
    """A list of encoded channels, in order, with their starts counted from `origin`. None if it is damaged."""
    try:
        return tuple(sorted((_decoded(entry, origin) for entry in entries), key=lambda channel: channel.start))
    except (TypeError, ValueError, LookupError, OverflowError):
        return None


def overlapping(channels: Sequence[TrueChannel], start: int, stop: int) -> tuple[TrueChannel, ...]:
    """Of these, which are in order, those that hold for any of the samples from `start` to `stop`."""
    first = bisect_right(channels, start, key=lambda channel: channel.stop)
    return tuple(channels[first : bisect_left(channels, stop, key=lambda channel: channel.start)])


def _decoded(entry: Any, origin: int) -> TrueChannel:
    start, count, n_knots = (entry[key] for key in ("start", "count", "knots"))
    if not all(type(number) is int and abs(number) < 1 << 62 for number in (start, count, n_knots)):
        raise ValueError
    taps = np.frombuffer(base64.b64decode(entry["taps"], validate=True), TAP_TYPE).reshape(max(n_knots, 0), -1)
    cfo_hz, clock_ppm = float(entry["cfo_hz"]), float(entry["clock_ppm"])
    if not (count > 0 and 0 < np.vdot(taps, taps).real < math.inf and abs(cfo_hz) + abs(clock_ppm) < 1e12):
        raise ValueError
    gain_step = None
    if "gain_step" in entry:
        at, factor = entry["gain_step"]
        gain_step = int(at), float(factor)
        if not (0 <= gain_step[0] <= count and 0 < gain_step[1] < 1e9):
            raise ValueError
    return TrueChannel(start - origin, count, taps, cfo_hz, clock_ppm, gain_step)
