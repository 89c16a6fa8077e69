"""Pictures of the signal and its bursts, laid onto a plot's columns of pixels so that nothing falls between two."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from testbed.common.arrays import Ints, Mask, Real
from testbed.link.remote.signal_picture import N_BINS, SignalPicture, pooled


@dataclass(frozen=True, eq=False)
class Pixels:
    """NaN where there are no samples."""

    edges_s: Real  # (n + 1,)
    mean_db: Real  # (n,)
    peak_db: Real  # (n,)
    density: Real  # (n, N_BINS) per Hz
    read: Real  # (n,) the share of the samples that went into each
    gaps: Mask  # (n,)

    @property
    def times_s(self) -> Real:
        return (self.edges_s[1:] + self.edges_s[:-1]) / 2

    @property
    def share_read(self) -> float:
        return float(self.read.mean())


def pixels_of(pictures: Iterable[SignalPicture], edges_s: Real, peak: bool) -> Pixels:
    """A later picture covers an earlier one. `peak` picks the highest density in place of the mean."""
    n = len(edges_s) - 1
    means, peaks = np.full((2, n), np.nan, np.float32)
    density, read, gaps = np.full((n, N_BINS), np.nan, np.float32), np.ones(n), np.zeros(n, bool)
    centres_s = (edges_s[1:] + edges_s[:-1]) / 2
    for picture in pictures:
        inside = np.flatnonzero((centres_s >= picture.first_s) & (centres_s < picture.stop_s))
        if not len(inside):
            continue
        # A pixel takes the columns whose centres it holds, or else the one in which it lies.
        lefts, rights = ((edges_s[inside + side] - picture.first_s) / picture.column_s for side in (0, 1))
        firsts = np.where(np.rint(rights) > np.rint(lefts), np.rint(lefts), (lefts + rights) // 2)
        firsts = firsts.astype(int).clip(0, len(picture.read) - 1)
        stops = np.rint(rights).astype(int).clip(firsts + 1, len(picture.read))
        counts = (stops - firsts).astype(np.float32)
        means[inside] = pooled(np.add, picture.mean_power, firsts, stops) / counts
        peaks[inside] = pooled(np.maximum, picture.peak_power, firsts, stops)
        read[inside] = pooled(np.add, picture.read, firsts, stops) / counts
        if peak:
            density[inside] = pooled(np.maximum, picture.peak_density, firsts, stops)
        else:
            density[inside] = pooled(np.add, picture.mean_density, firsts, stops) / counts[:, None]
        gaps[inside] = picture.gaps.searchsorted(stops) > picture.gaps.searchsorted(firsts)
    return Pixels(edges_s, in_db(means), in_db(peaks), density, read, gaps)


def mean_power_db(picture: SignalPicture, first_s: float, stop_s: float) -> float | None:
    """Of the columns wholly between these times; None if those are too few, or not all their samples were read."""
    first, stop = ((edge_s - picture.first_s) / picture.column_s for edge_s in (first_s, stop_s))
    within = slice(int(np.ceil(first)), int(stop))
    if first < -0.5 or stop > len(picture.read) + 0.5 or stop - first < 8 or picture.read[within].min() < 1:
        return None
    mean_db = float(in_db(picture.mean_power[within].mean(keepdims=True))[0])
    return mean_db if np.isfinite(mean_db) else None


def covered(edges: Real, starts: Ints, stops: Ints) -> Mask:
    """Which of the pixels between (n + 1,) edges these bursts touch, however short they are."""
    firsts, ends = edges[1:].searchsorted(starts, "right"), edges[:-1].searchsorted(stops)
    steps = np.bincount(firsts, minlength=len(edges)) - np.bincount(ends, minlength=len(edges))
    return np.asarray(np.cumsum(steps)[:-1] > 0)


def runs(mask: Mask) -> Ints:
    """(n_runs, 2) where each run of True starts and stops."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def in_db(power: Real) -> Real:
    return np.asarray(10 * np.log10(np.maximum(power, 1e-30)))
