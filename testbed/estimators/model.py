"""What goes into an estimator, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask, Real
from testbed.common.jit import short_kernel
from testbed.common.one_line import one_line
from testbed.phy.equaliser import Equalised, equalise, equalise_gain, gather
from testbed.phy.layout import Cells, Layout
from testbed.phy.modulation import fft_windows, symbol_samples, to_carriers
from testbed.phy.waveform import Waveform
from testbed.phy.zero_padding import equalise_padded


class Declined(Exception):
    """An estimator cannot run on this burst. The message says why, and what would help."""


@dataclass(frozen=True, eq=False)
class Observation:
    """One synchronised burst. It holds neither the channel nor the sent data.

    The model is `grid[i, k] = H[k] * sent[i, k] + noise`, with `H = waveform.steering(delays) @ taps`. Carrier
    offset, clock offset and common phase are already removed. The channel's paths lie at delays from 0 to the guard;
    a real receiver puts the first at up to a quarter of the guard, and filters ring a little before it.
    """

    layout: Layout  # what each cell holds: `known`, `alphabet`, `is_training`, …
    grid: Complex  # (n_rows, n_used) complex64, at the level of the source
    noise_var: float  # of one cell, as a mean over the carriers; above zero
    make_samples: Callable[[], Complex]  # called once, if `samples` is wanted
    noise_shape: Real | None = None  # (n_used,) each carrier's noise over `noise_var`; None where the noise is white
    # Where the receiver has cleaned the burst with the training's help, this gives it as cleaned without.
    for_blind: Callable[["Observation"], "Observation"] | None = None

    @classmethod
    def from_burst(cls, layout: Layout, burst: Complex, noise_var: float) -> "Observation":
        """From (layout.n_samples,) synchronised samples; `noise_var` is per sample."""
        waveform = layout.waveform
        samples = symbol_samples(layout, burst.astype(np.complex64))
        grid = to_carriers(waveform, fft_windows(layout, samples))
        return cls(layout, grid, max(noise_var * waveform.noise_gain, 1e-30), lambda: samples)

    @property
    def waveform(self) -> Waveform:
        return self.layout.waveform

    @property
    def known(self) -> Complex:
        """(n_rows, n_used) what training and pilots sent; 0 in other cells."""
        return self.layout.known

    @property
    def noise_vars(self) -> Real:
        """(n_used,) of one cell on each carrier."""
        return self.noise_var * (np.ones(self.grid.shape[1]) if self.noise_shape is None else self.noise_shape)

    def coloured(self, variances: Real) -> Real:
        """Variances (…, n_used) that were worked out for white noise of `noise_var`, for the noise as it is."""
        return variances if self.noise_shape is None else variances * self.noise_shape

    @cached_property
    def samples(self) -> Complex:
        """(n_rows, guard + fft_size) before the FFT, prefix first or padding last.

        After the opening training, each row follows on from the one before.
        """
        return self.make_samples()

    def without_training(self) -> "Observation":
        """What a blind estimator gets: the rows of training are all zero, in `grid`, `samples` and `known`."""
        if self.for_blind:
            return self.for_blind(self).without_training()
        layout = self.layout.without_training
        grid = _blanked(self.grid, layout.is_training)
        return Observation(
            layout, grid, self.noise_var, lambda: _blanked(self.samples, layout.is_training), self.noise_shape
        )

    def __repr__(self) -> str:
        return one_line(self, self.waveform.name, f"{len(self.grid)} rows of {self.grid.shape[1]} carriers")

    def __reduce__(self) -> tuple[Any, ...]:
        """Its functions lead into the receiver and cannot be pickled, so their results are stored in their place."""
        try:
            make_samples = partial(_stored, self.samples)
        except Declined:
            make_samples = partial(self.make_samples)
        for_blind = self.for_blind and partial(_stored, self.for_blind(self))
        return Observation, (self.layout, self.grid, self.noise_var, make_samples, self.noise_shape, for_blind)


def _stored(value: Any, *_: object) -> Any:
    return value


@short_kernel
def _blanked(rows: Complex, is_blank: Mask) -> Complex:
    result = rows.copy()
    for row in range(len(rows)):
        for column in range(rows.shape[1] if is_blank[row] else 0):
            result[row, column] = 0
    return result


@dataclass(frozen=True, eq=False)
class Track:
    """A channel that is estimated again and again within the burst."""

    rows: Ints  # (n_updates,) rising: each update equalises from this row on; the first also those before it
    spans: Ints  # (n_updates, 2) the rows that it was estimated from, as start and stop
    responses: Complex  # (n_updates, n_used)

    def per_row(self, n_rows: int) -> Complex:
        """(n_rows, n_used) the response in force at each row."""
        return self.responses[np.maximum(np.searchsorted(self.rows, np.arange(n_rows), side="right") - 1, 0)]

    def __repr__(self) -> str:
        return one_line(self, f"{len(self.rows)} updates")


@dataclass(frozen=True, eq=False)
class Estimate:
    response: Complex  # (n_used,) for the burst as a whole; the mean, where there is a track or a gain
    track: Track | None = None
    gain: Complex | None = None  # (n_rows, fft_size) fast flat fading, per sample of each FFT window
    ambiguity: Literal["none", "phase", "scale"] = "none"  # what a blind method had no pilots to settle
    candidates: int | None = None  # how many a search tried
    warning: str | None = None  # why it may be poor, and what would help

    def __repr__(self) -> str:
        return one_line(
            self,
            f"{np.size(self.response)} carriers",
            self.track is not None and "with a track",
            self.gain is not None and "with a gain",
            self.ambiguity != "none" and f"{self.ambiguity} left open",
            self.warning and f"warning: {self.warning}",
        )


def equalise_with(observation: Observation, estimate: Estimate, cells: Cells | None = None) -> Equalised:
    """The data cells (or `cells`), equalised with the estimate by the waveform's own receiver."""
    layout, waveform = observation.layout, observation.waveform
    cells = cells or layout.data
    if estimate.gain is not None:
        windows = fft_windows(layout, observation.samples)
        return equalise_gain(layout, cells, windows, estimate.gain, observation.noise_var)
    track = estimate.track
    if waveform.equaliser == "overlap-add":
        response = track.per_row(layout.n_rows) if track else estimate.response
        if observation.noise_shape is None:
            return equalise(layout, cells, observation.grid, response, observation.noise_var)
        whiten = (observation.noise_shape**-0.5).astype(np.float32)
        return equalise(layout, cells, observation.grid * whiten, response * whiten, observation.noise_var)
    grid, snr = np.empty(observation.grid.shape, complex), np.empty(observation.grid.shape)
    edges = [0, *(track.rows[1:] if track else ()), layout.n_rows]
    for start, stop, response in zip(edges, edges[1:], track.responses if track else [estimate.response], strict=False):
        grid[start:stop], snr[start:stop] = equalise_padded(
            waveform, observation.samples[start:stop], response, observation.noise_var / waveform.noise_gain
        )
    return gather(layout, cells, grid, snr)
