"""The bursts that pass the stages together. They may differ in mode and length, and one burst is a batch of one."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate

import numpy as np

from testbed.common.arrays import Complex, Real, Records
from testbed.common.jit import kernel
from testbed.common.power import mean_power
from testbed.phy.field_tables import MAX_BURST_SAMPLES
from testbed.phy.layout import Layout
from testbed.receiver.buffer import SampleBuffer
from testbed.receiver.preamble.acquisition import ACQUISITION, Acquisition
from testbed.receiver.resampling import INTERPOLATOR_REACH, Offsets

LARGEST_SFO = 250e-6


@lru_cache(4096)
def margin_samples(n_samples: int) -> int:
    """How far outside a burst of this length demodulation may read."""
    return INTERPOLATOR_REACH + 4 + int(LARGEST_SFO * n_samples)


LARGEST_MARGIN = margin_samples(2 * MAX_BURST_SAMPLES)

# Where a burst lies in the batch's samples (with its margin, and counted at the bandwidth) and in its grid.
EXTENT = np.dtype([(name, np.int64) for name in ("first_sample", "margin", "n_samples", "first_row", "n_rows")])

# Sample n of a burst was received at `origin + n * (1 - sfo)`, counted from its `first_sample`.
SYNC = np.dtype(
    [
        ("origin", float),
        ("cfo_rad_per_sample", float),
        ("sfo", float),  # the transmitter's clock is faster by this share
        ("dc", complex),
        ("noise_var", float),  # per cell
        ("is_sfo_measured", bool),
        ("needs_resampling", bool),  # FFT windows at the nearest sample will not do
        ("window_cfo_rad_per_sample", float),  # the offsets with which its FFT windows were cut
        ("window_sfo", float),
    ],
    align=True,
)


class Batch:
    """The stages fill in `sync`, `grid` and `common_phase_rad`, where the bursts' rows follow one another.

    The grid is always free of the offsets in `sync` and of the common phase.
    """

    def __init__(self, buffer: SampleBuffer, acquisitions: Sequence[Acquisition], layouts: Sequence[Layout]) -> None:
        self.buffer, self.acquisitions, self.layouts = buffer, acquisitions, layouts
        self.waveform = waveform = layouts[0].waveform
        n_rows, n_samples = [layout.n_rows for layout in layouts], [layout.n_samples for layout in layouts]
        # In timing, pilots and the places of its data, every other burst is the start of this one.
        self.longest = layouts[n_rows.index(max(n_rows))]
        self.acquired: Records = np.array(acquisitions, ACQUISITION)
        self.all = np.arange(len(layouts))

        margins = [*map(margin_samples, n_samples)]
        firsts = [found.start - found.early - margin for found, margin in zip(acquisitions, margins, strict=True)]
        first = min(firsts)
        self.samples = buffer.take(first, max(map(samples_needed, acquisitions, layouts)))
        edges = [0, *accumulate(n_rows)]
        self.rows = [*map(slice, edges, edges[1:])]
        self._extents = [*zip([each - first for each in firsts], margins, n_samples, edges, n_rows, strict=False)]
        self.extents: Records = np.array(self._extents, EXTENT)

        self.sync: Records = np.zeros(len(layouts), SYNC)
        self.sync["origin"], self.sync["dc"] = margins, self.acquired["dc"]
        self.sync["cfo_rad_per_sample"] = self.acquired["cfo_rad_per_sample"]
        self.sync["noise_var"] = self.acquired["noise_var"] * waveform.noise_gain
        self.sync["needs_resampling"] = waveform.oversampling > 1
        self.grid: Complex = np.empty((edges[-1], waveform.n_used), np.complex64)
        self.common_phase_rad: Real = np.zeros(edges[-1])

    def __len__(self) -> int:
        return len(self.layouts)

    def received(self, number: int) -> Complex:
        """One burst with its margins, at the sample rate."""
        (first, margin, n_samples, _, _), factor = self._extents[number], self.waveform.oversampling
        return self.samples[first * factor : (first + n_samples + 2 * margin) * factor]

    def offsets(self) -> list[Offsets]:
        return [*map(Offsets, *(self.sync[name].tolist() for name in Offsets._fields))]

    def powers(self) -> list[float]:
        """The mean power of each burst as received, without DC."""
        powers = np.empty(len(self))
        _mean_powers(self.samples, self.extents, self.acquired, self.waveform.oversampling, powers)
        return [*powers.tolist()]

    def part(self, numbers: Sequence[int]) -> "Batch":
        """These bursts, as far as they are synchronised, to be demodulated again."""
        part = Batch(self.buffer, [self.acquisitions[n] for n in numbers], [self.layouts[n] for n in numbers])
        part.sync = self.sync[list(numbers)]
        part.common_phase_rad = np.concatenate([self.common_phase_rad[self.rows[n]] for n in numbers])
        return part


def samples_needed(acquisition: Acquisition, layout: Layout) -> int:
    """The index up to which the stages read."""
    return acquisition.start + layout.n_samples + margin_samples(layout.n_samples)


@kernel
def _mean_powers(samples: Complex, extents: Records, acquired: Records, oversampling: int, powers: Real) -> None:
    for number, extent in enumerate(extents):
        first = (extent.first_sample + extent.margin + acquired[number].early) * oversampling
        powers[number] = mean_power(samples[first : first + extent.n_samples * oversampling], acquired[number].dc)
