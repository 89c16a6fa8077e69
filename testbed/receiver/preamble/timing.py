"""Fine timing: from a power delay profile to the first path, and to where the FFT windows begin."""

from functools import lru_cache

import numpy as np

from testbed.common.arrays import Ints, Real
from testbed.common.jit import kernel
from testbed.phy.fields import Samples
from testbed.phy.waveform import Waveform

RINGING = 2  # samples by which a band-limited field reaches into its neighbours
PATH_THRESHOLD = 0.1  # of the strongest path's power; the side lobes of a band-limited path stay under it
OVER_MEDIAN = 8.0  # most lags hold only noise, which passes this many times its median at one lag in 256
SURE_PATH = 0.5  # of the strongest path's power; a path this strong counts at any SNR


def fine_timing(waveform: Waveform, profiles: Real, peaks: Ints) -> tuple[Ints, Ints]:
    """For `profiles` (n, n_lags) that have these `peaks`: the first path's lag, and `Acquisition.early`."""
    profiles = profiles.astype(np.float32, copy=False)
    n_lags, ordered = profiles.shape[1], np.sort(profiles)
    medians = (ordered[:, (n_lags - 1) // 2] + ordered[:, n_lags // 2]) / 2  # np.median is several times slower
    strongest = profiles[np.arange(len(peaks)), peaks]
    thresholds = np.maximum(PATH_THRESHOLD * strongest, np.minimum(OVER_MEDIAN * medians, SURE_PATH * strongest))

    guard, firsts, lasts = 0 if waveform.flat else waveform.guard, peaks.copy(), peaks.copy()
    _widen_to_paths(profiles, thresholds, guard, firsts, lasts)
    # A third of the guard that the paths leave free goes before the first one.
    return firsts, np.minimum(np.maximum(guard - (lasts - firsts) + 1, 0) // 3, _most_early(waveform))


@lru_cache(16)
def _most_early(waveform: Waveform) -> int:
    """By how many samples an FFT window may start early. Before a zero-padded symbol it must meet only silence."""
    most, silence = 0 if waveform.flat else waveform.guard // 4, waveform.guard
    for field in waveform.fields:
        if isinstance(field, Samples):
            silence = len(field.samples) - len(np.trim_zeros(field.samples, "b")) if field.is_known else 0
        elif field.is_padded:
            most, silence = min(most, max(silence // 2, 1)), waveform.guard
        else:
            silence = 0
    return most


@kernel
def _widen_to_paths(profiles: Real, thresholds: Real, guard: int, firsts: Ints, lasts: Ints) -> None:
    """Move `firsts` and `lasts` from each peak out to the first and the last path.

    Paths count within one guard's length: of all such runs of lags around the peak, the one that holds most power.
    """
    for number, profile in enumerate(profiles):
        peak, threshold = firsts[number], thresholds[number]
        best, most = peak, 0.0
        for start in range(max(peak - guard + 1, 0), peak + 1):
            power = 0.0
            for lag in range(start, min(start + guard, len(profile))):
                power += max(profile[np.uint64(lag)] - threshold, 0.0)
            if power >= most * (1 - 1e-9):  # of equal runs the latest, however they are rounded
                best, most = start, power
        for lag in range(best, min(best + guard, len(profile) - 1)):
            if profile[lag] > threshold and profile[lag] >= profile[lag + 1]:
                firsts[number], lasts[number] = min(firsts[number], lag), max(lasts[number], lag)
