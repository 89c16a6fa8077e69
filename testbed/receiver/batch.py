"""The bursts that pass the stages together. They may differ in mode and length, and one burst is a batch of one."""

from collections.abc import Sequence
from copy import copy
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real, Records
from testbed.common.jit import jitable, short_kernel
from testbed.phy.field_tables import MAX_BURST_SAMPLES
from testbed.phy.layout import Layout
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.preamble.acquisition import ACQUISITION, Acquisition
from testbed.receiver.resampling import INTERPOLATOR_REACH, Offsets

LARGEST_SFO = 250e-6
TIMING_SLACK = 4  # samples by which the stages may move a burst's origin


@jitable
def margin_samples(n_samples: int) -> int:
    """How far outside a burst of this length demodulation may read."""
    return INTERPOLATOR_REACH + TIMING_SLACK + int(LARGEST_SFO * n_samples)


LARGEST_MARGIN = margin_samples(2 * MAX_BURST_SAMPLES)

# Where a burst lies in the batch's samples, rows and data cells. Samples are counted at the bandwidth.
EXTENT = np.dtype(
    [
        *((name, np.int64) for name in ("first_sample", "margin", "n_samples")),  # the first is that of the margin
        *((name, np.int64) for name in ("first_row", "n_rows", "first_cell", "n_cells")),
    ]
)

# Sample n of a burst was received at `origin + n * (1 - sfo)`, counted from its `first_sample`.
SYNC = np.dtype(
    [
        ("origin", float),
        ("cfo_rad_per_sample", float),
        ("sfo", float),  # the transmitter's clock is faster by this share
        ("sfo_std", float),  # infinite unless it was measured
        ("dc", complex),
        ("noise_var", float),  # per cell
        ("power", float),  # the mean of its samples, noise included
        ("needs_resampling", bool),  # FFT windows at the nearest sample will not do
        ("window_cfo_rad_per_sample", float),  # the offsets with which its FFT windows were cut
        ("window_sfo", float),
    ],
    align=True,
)


class BatchArrays(NamedTuple):
    """A batch, as kernels take it."""

    samples: Complex
    grid: Complex  # (n_rows, n_used)
    common_phase_rad: Real  # (n_rows,)
    extents: Records  # (n,) EXTENT
    sync: Records  # (n,) SYNC
    acquired: Records  # (n,) ACQUISITION


class Numerology(NamedTuple):
    """What a batch's bursts share, as kernels take it."""

    starts: Ints  # of each row's FFT window, in samples from the burst's start
    carriers: Ints  # (n_used,)
    fft_size: int
    oversampling: int
    noise_gain: float  # a cell's noise variance over a sample's


class Batch:
    """The stages fill in `sync`, `grid` and `common_phase_rad`, where the bursts' rows follow one another.

    The grid is always free of the offsets in `sync` and of the common phase. A burst's `number` is its place here.
    """

    def __init__(self, buffer: SampleBuffer, acquisitions: Sequence[Acquisition], layouts: Sequence[Layout]) -> None:
        self.waveform = waveform = layouts[0].waveform
        self.acquired: Records = np.array(acquisitions, ACQUISITION)
        self._first, stop = self._lay_out(layouts)
        self.samples = buffer.take(self._first, stop)
        self.sync: Records = np.zeros(len(layouts), SYNC)
        self.sync["origin"], self.sync["dc"] = self.extents["margin"], self.acquired["dc"]
        self.sync["cfo_rad_per_sample"] = self.acquired["cfo_rad_per_sample"]
        self.sync["sfo_std"] = np.inf
        self.sync["noise_var"] = self.acquired["noise_var"] * waveform.noise_gain
        self.sync["needs_resampling"] = waveform.oversampling > 1
        self.common_phase_rad: Real = np.zeros(len(self.grid))

    def __len__(self) -> int:
        return len(self.layouts)

    @property
    def arrays(self) -> BatchArrays:
        return BatchArrays(self.samples, self.grid, self.common_phase_rad, self.extents, self.sync, self.acquired)

    @property
    def numerology(self) -> Numerology:
        each = self.waveform
        return Numerology(self.longest.starts, each.carriers, each.fft_size, each.oversampling, each.noise_gain)

    def cells(self, number: int) -> slice:
        """Where one burst's data lie among those of the batch."""
        extent = self.extents[number]
        return slice(extent["first_cell"], extent["first_cell"] + extent["n_cells"])

    def received(self, number: int) -> Complex:
        """One burst with its margins, at the sample rate."""
        extent, factor = self.extents[number], self.waveform.oversampling
        return self.samples[extent["first_sample"] * factor :][: (extent["n_samples"] + 2 * extent["margin"]) * factor]

    def offsets(self, number: int) -> Offsets:
        return Offsets(*(self.sync[name].item(number) for name in Offsets._fields))

    def part(self, numbers: list[int]) -> "Batch":
        """These bursts, as far as they are synchronised, to be demodulated again."""
        part, factor = copy(self), self.waveform.oversampling
        part.acquired, part.sync = self.acquired[numbers], self.sync[numbers]
        part._first, stop = part._lay_out([self.layouts[number] for number in numbers])
        part.samples = self.samples[(part._first - self._first) * factor : (stop - self._first) * factor]
        part.common_phase_rad = np.concatenate([self.common_phase_rad[self.rows[number]] for number in numbers])
        return part

    def with_samples(self, samples: Complex) -> "Batch":
        """A copy with these in the place of its samples, to be demodulated again."""
        other = copy(self)
        other.samples, other.grid = samples, np.empty_like(self.grid)
        other.acquired, other.sync = self.acquired.copy(), self.sync.copy()
        other.common_phase_rad = self.common_phase_rad.copy()
        return other

    def _lay_out(self, layouts: Sequence[Layout]) -> tuple[int, int]:
        """Make room for these bursts. Returns the indices in the capture between which their samples lie."""
        self.layouts, self.all, self.extents = layouts, np.arange(len(layouts)), np.empty(len(layouts), EXTENT)
        self.extents["n_samples"] = [layout.n_samples for layout in layouts]
        self.extents["n_cells"] = [len(layout.data.rows) for layout in layouts]
        self.extents["n_rows"] = n_rows = [layout.n_rows for layout in layouts]
        # In timing, pilots and the places of its data, every other burst is the start of this one.
        self.longest = layouts[n_rows.index(max(n_rows))]
        edges = [0, *accumulate(n_rows)]
        self.rows = [*map(slice, edges, edges[1:])]
        self.grid: Complex = np.empty((edges[-1], self.waveform.n_used), np.complex64)
        return _place(self.acquired, self.extents)


def samples_needed(acquisition: Acquisition, layout: Layout) -> int:
    """The index up to which the stages read."""
    return acquisition.start + layout.n_samples + margin_samples(layout.n_samples)


@short_kernel
def _place(acquired: Records, extents: Records) -> tuple[int, int]:
    """Fill in `extents` from their sizes. Returns the span of the bursts' samples."""
    first = stop = acquired[0].start
    n_rows = n_cells = 0
    for number, extent in enumerate(extents):
        extent.margin, extent.first_row, extent.first_cell = margin_samples(extent.n_samples), n_rows, n_cells
        extent.first_sample = acquired[number].start - acquired[number].early - extent.margin
        first = min(first, extent.first_sample)
        stop = max(stop, acquired[number].start + extent.n_samples + extent.margin)
        n_rows, n_cells = n_rows + extent.n_rows, n_cells + extent.n_cells
    for extent in extents:
        extent.first_sample -= first
    return first, stop
