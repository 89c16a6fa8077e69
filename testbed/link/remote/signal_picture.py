"""Power and spectrum against time, in about as many columns as a plot has pixels."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from testbed.common.arrays import Complex, Ints, Real
from testbed.link.remote.wire import BadMessage

MAX_COLUMNS = 1024
N_BINS = 256
HOP = N_BINS // 2  # at most, so that no sample hides where two Hann windows meet
FRAMES_AT_ONCE = 256  # which stay in the processor's cache
SKETCH_FRAMES = 8  # of each column, for a first look at a long span
SKETCH_FROM_SAMPLES = 1 << 23

_TAPER = np.hanning(N_BINS + 1)[:-1].astype(np.float32)


@dataclass(frozen=True, eq=False)
class SignalPicture:
    """Powers are ratios to full scale, and NaN in a column of which no sample was read or received."""

    first_s: float  # from the start of the source
    stop_s: float
    column_s: float  # the last column may be shorter
    sample_rate_hz: float  # and so the width of the band
    mean_power: Real  # (n_columns,)
    peak_power: Real  # (n_columns,) of the strongest HOP samples
    mean_density: Real  # (n_columns, n_bins) per Hz, lowest frequency first
    peak_density: Real  # (n_columns, n_bins) the highest of each bin
    read: Real  # (n_columns,) the share of a column's samples that went into it
    gaps: Ints  # (n_gaps,) the columns in which samples were, or may have been, lost
    source_rate_hz: float  # at which the bursts' starts count samples
    shift_hz: float = 0  # from the centre of the band to where the receiver listens
    skips: bool = False  # samples of a stream came between this picture and the one before

    def __post_init__(self) -> None:
        columns, densities = (self.mean_power, self.peak_power, self.read), (self.mean_density, self.peak_density)
        n_columns = self.read.size
        fits = all(array.shape == (n_columns,) for array in columns)
        fits &= all(array.shape == (n_columns, N_BINS) for array in densities) and self.gaps.ndim == 1
        rates = self.sample_rate_hz, self.source_rate_hz
        if not (fits and n_columns and self.column_s >= 1e-15 and self.stop_s > self.first_s and min(rates) >= 1e-3):
            raise BadMessage("the picture of the signal does not fit together")


class Spectrogram:
    """Of the samples from `first` to `stop`, made a little at a time.

    `read(start, count)` gives any of the `n_samples` that there are. Densities are means of periodograms under a Hann
    window, which overlap by half or more (Welch 1967).
    """

    def __init__(self, read: Callable[[int, int], Complex], n_samples: int, first: int, stop: int) -> None:
        self._read, self._n_samples = read, n_samples
        self._first = min(max(first, 0), n_samples - 1)
        self._length = min(max(stop, self._first + 1), n_samples) - self._first
        wanted = math.ceil(self._length / MAX_COLUMNS)
        self._hop = min(wanted, HOP)
        self._per_column = math.ceil(wanted / self._hop)  # frames
        self._n_frames = math.ceil(self._length / self._hop)
        n_columns = math.ceil(self._n_frames / self._per_column)
        self._counts = np.zeros((n_columns, 2))  # of the frames and samples so far
        self._sums = np.zeros((n_columns, 1 + N_BINS))  # the samples' energy, and the periodograms
        self._peaks = np.zeros((n_columns, 1 + N_BINS), np.float32)
        self._runs = self._plan()
        self.is_sketched = self.is_complete = False

    def go_on(self) -> None:
        """For about a millisecond."""
        if run := next(self._runs, None):
            self._add(*run)
        else:
            self.is_sketched = self.is_complete = True

    def picture(self, rate_hz: float, gaps: Ints, origin_s: float = 0) -> SignalPicture:
        """As far as it has got. `gaps` are the samples that follow one, and `origin_s` is the time of sample 0."""
        width, stop = self._hop * self._per_column, self._first + self._length
        n_frames, n_samples = np.where(self._counts > 0, self._counts, np.nan).T
        peaks = np.where(self._counts[:, :1] > 0, self._peaks, np.nan)
        per_hz = 1 / (float(np.sum(_TAPER**2)) * rate_hz)
        return SignalPicture(
            first_s=origin_s + self._first / rate_hz,
            stop_s=origin_s + stop / rate_hz,
            column_s=width / rate_hz,
            sample_rate_hz=rate_hz,
            mean_power=self._sums[:, 0] / n_samples,
            peak_power=peaks[:, 0],
            mean_density=np.fft.fftshift(self._sums[:, 1:], axes=1) * (per_hz / n_frames[:, None]),
            peak_density=np.fft.fftshift(peaks[:, 1:], axes=1) * per_hz,
            read=self._counts[:, 1] / np.minimum(self._length - width * np.arange(len(peaks)), width),
            gaps=np.unique((gaps[(gaps >= self._first) & (gaps < stop)] - self._first) // width),
            source_rate_hz=rate_hz,
        )

    def _plan(self) -> Iterator[tuple[int, int]]:
        """Runs of frames. A long span is first sampled all over, and then filled in from its start."""
        runs = [(0, self._n_frames)]
        if self._length >= SKETCH_FROM_SAMPLES:
            columns = range(0, self._n_frames, self._per_column)
            yield from ((first, min(first + SKETCH_FRAMES, self._n_frames)) for first in columns)
            self.is_sketched = True
            runs = [(first + SKETCH_FRAMES, min(first + self._per_column, self._n_frames)) for first in columns]
        for first, stop in runs:
            yield from ((start, min(start + FRAMES_AT_ONCE, stop)) for start in range(first, stop, FRAMES_AT_ONCE))

    def _add(self, first_frame: int, stop_frame: int) -> None:
        """A frame stands for `hop` samples. Its window is centred on them, except at the ends of the source."""
        from scipy.fft import fft  # slow to import, and several times faster than numpy's

        frames = np.arange(first_frame, stop_frame)
        edges = self._first + np.minimum(np.append(frames, stop_frame) * self._hop, self._length)
        windows = (edges[:-1] - (N_BINS - self._hop) // 2).clip(0, max(self._n_samples - N_BINS, 0))
        start = int(windows[0])
        samples = self._read(start, min(int(windows[-1]) + N_BINS, self._n_samples) - start)
        if len(samples) < N_BINS:  # so short a file has no spectrum
            samples = np.pad(samples, (0, N_BINS - len(samples)), constant_values=np.nan)

        values = np.empty((len(frames), 1 + N_BINS), np.float32)
        power = np.abs(samples[: edges[-1] - start]) ** 2
        values[:, 0] = np.add.reduceat(power, edges[:-1] - start)
        segments = sliding_window_view(samples, N_BINS)[windows - start]
        segments *= _TAPER
        values[:, 1:] = np.abs(fft(segments, overwrite_x=True))
        values[:, 1:] **= 2

        lengths = np.diff(edges)
        columns, firsts, n_frames = np.unique(frames // self._per_column, return_index=True, return_counts=True)
        self._counts[columns] += np.transpose([n_frames, np.add.reduceat(lengths, firsts)])
        self._sums[columns] += pooled(np.add, values, firsts, firsts + n_frames)
        values[:, 0] /= lengths
        self._peaks[columns] = np.maximum(self._peaks[columns], pooled(np.maximum, values, firsts, firsts + n_frames))


def pooled(pool: np.ufunc, rows: Real, firsts: Ints, stops: Ints) -> Real:
    """Each run of rows as one, by np.add or np.maximum. This is several times faster than their `reduceat`."""
    if (longest := int((stops - firsts).max())) > len(firsts):
        return np.array([pool.reduce(rows[first:stop]) for first, stop in zip(firsts, stops, strict=True)])
    result = rows[firsts]
    for step in range(1, longest):
        longer = np.flatnonzero(firsts + step < stops)
        result[longer] = pool(result[longer], rows[firsts[longer] + step])
    return result
