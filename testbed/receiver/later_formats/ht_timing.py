"""The timing of an 802.11n frame's data, from HT-LTF.

A sender with several antennas shifts the legacy fields cyclically, so that they seem to arrive earlier. FFT windows
that were set by them would leave the short guard.
"""

import numpy as np

from testbed.receiver.batch import Batch
from testbed.receiver.preamble.acquisition import Acquisition
from testbed.receiver.preamble.timing import RINGING, fine_timing

LEGACY_SHIFT = 4  # samples, or 200 ns: the largest cyclic shift of the legacy fields
DELAYS = np.arange(-16, 32)  # samples from the legacy FFT window, at which HT-LTF's paths are looked for


def timed_by_ht_ltf(batch: Batch) -> list[Acquisition]:
    """The batch's acquisitions, with the timing that the first row of each burst shows."""
    waveform, legacy = batch.waveform, batch.acquired
    starts, early = legacy["start"], legacy["early"]
    if waveform.smoothing:  # otherwise the channel may jump between carriers, and then shows no delays
        responses = batch.grid[:: batch.longest.n_rows] * batch.longest.known[0].conj()
        profiles = np.abs(responses @ waveform.steering(DELAYS).conj()) ** 2
        first_lags, early = fine_timing(waveform, profiles, profiles.argmax(axis=1))
        starts = legacy["start"] - legacy["early"] + DELAYS[first_lags]
    # The sender may shift HT-LTF and the data further still. That moves no symbol's edge, so windows must not follow.
    latest = legacy["start"] + LEGACY_SHIFT
    windows = np.clip(starts - early, latest + RINGING - waveform.guard, latest)
    timed = legacy.copy()
    timed["start"] = np.clip(starts, windows, latest + RINGING)
    timed["early"] = timed["start"] - windows
    return [*map(Acquisition._make, timed.tolist())]
