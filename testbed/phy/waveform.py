"""The one frozen description that drives both ends of the link.

Conventions of the whole project:

- Carriers are numbered from -fft_size/2 upwards, and a grid has a column per used carrier, lowest first.
- The FFT is unitary, so white noise has the same variance in a sample and in a cell of the grid.
- Constellations and training have unit power. `Waveform.scale` brings the transmitted samples to unit power.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from typing import Any, Literal, NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Real
from testbed.common.errors import UsageError
from testbed.phy.coding import Code
from testbed.phy.constellations import Constellation
from testbed.phy.fields import Data, Field, HtHeader, Pilots, Samples, Training, main_field

GuardType = Literal["cp", "zp"]
Framing = Literal["mpdu", "a-mpdu", "pdu-train", "raw"]
Spreading = Literal["none", "single-carrier", "polynomial"]
Equaliser = Literal["overlap-add", "zero-forcing", "mmse", "fast"]


@dataclass(frozen=True)
class Mode:
    rate_mbps: float  # its name: the bit rate at a bandwidth of 20 MHz
    constellation: Constellation
    code_rate: str  # a key of PUNCTURING, or "1" without a code
    signal: int  # the header's four RATE bits, the first one highest; or HT-SIG's MCS


class TrainingRows(NamedTuple):
    symbols: int  # that open the grid, before any header or data
    comes_later: bool  # there is training after some header or data

    @property
    def exists(self) -> bool:
        return bool(self.symbols or self.comes_later)


@dataclass(frozen=True)
class Segment:
    symbols: int
    constellation: Constellation


@dataclass(frozen=True, eq=False)
class Waveform:
    """Make one with `load_waveform`. docs/waveforms.md explains each key."""

    name: str
    summary: str
    bandwidth_hz: float
    fft_size: int
    guard: int  # of the data symbols, at the least
    guard_type: GuardType
    carriers: Ints  # (n_used,)
    amplitudes: Real  # (n_used,) of the data on each carrier; negative for some chips
    loading: Ints  # (n_used,) index of the carrier's own constellation, or -1 to follow the mode
    segments: tuple[Segment, ...]
    spreading: Spreading
    users: int  # who share the band, each on a comb; `carriers` is this user's
    user: int
    chips: int  # carriers that each symbol is sent on
    fields: tuple[Field, ...]
    code: Code
    interleaver_columns: int
    framing: Framing
    modes: tuple[Mode, ...]
    default_rate_mbps: float
    default_length: int | None  # bytes
    default_symbols: int | None  # the other way to give a length
    flat: bool
    smoothing: bool  # what HT-SIG says: whether the channel may be smoothed over the carriers
    window: bool
    oversampling: int
    rolloff: float
    decode_with: str
    equaliser: Equaliser
    description: Mapping[str, Any]  # JSON values from which `load_waveform` makes this again

    def __repr__(self) -> str:
        return f"<Waveform {self.name}>"

    @property
    def sample_rate_hz(self) -> float:
        return self.bandwidth_hz * self.oversampling

    @cached_property
    def n_used(self) -> int:
        return len(self.carriers)

    @cached_property
    def symbol_samples(self) -> int:
        return self.fft_size + self.guard

    @cached_property
    def noise_gain(self) -> float:
        """Noise variance in a cell over that in a sample: overlap-add folds the padding's noise in."""
        return self.symbol_samples / self.fft_size if self.guard_type == "zp" else 1.0

    @cached_property
    def bins(self) -> Ints:
        """(n_used,) places of the used carriers in an FFT's output."""
        return self.carriers % self.fft_size

    @cached_property
    def omegas(self) -> Real:
        """(n_used,) the angular frequency of each used carrier, in radians per sample."""
        return self.carriers * (2 * np.pi / self.fft_size)

    @cached_property
    def header(self) -> bool:
        """Whether each burst tells its own mode and length."""
        return self.is_ht or any(isinstance(field, Data) and field.carries == "header" for field in self.fields)

    @cached_property
    def is_ht(self) -> bool:
        """Whether it tells them as 802.11n does."""
        return any(isinstance(field, HtHeader) for field in self.fields)

    @cached_property
    def has_mpdus(self) -> bool:
        """Whether its bursts carry 802.11 frames."""
        return self.framing in ("mpdu", "a-mpdu")

    @cached_property
    def pilots(self) -> Pilots:
        """Those of the field that carries most of the payload."""
        return main_field(self.fields).pilots

    @cached_property
    def training(self) -> TrainingRows:
        first = next(index for index, field in enumerate(self.fields) if isinstance(field, Data))
        counts = [field.count if isinstance(field, Training) else 0 for field in self.fields]
        return TrainingRows(sum(counts[:first]), any(counts[first:]))

    @cached_property
    def has_gains(self) -> bool:
        """Whether some data are sent at another level or phase than `amplitudes` says; see `Layout.gains`."""
        return any(isinstance(field, Data) and field.gain != 1 for field in self.fields)

    @cached_property
    def has_plain_cells(self) -> bool:
        """Whether a data cell that is divided by its channel is a point of its constellation, with no more to do."""
        return self.equaliser == "overlap-add" and self.spreading == "none" and self.chips == 1 and not self.has_gains

    @cached_property
    def preamble(self) -> tuple[Field, ...]:
        """The known fields that open a burst, training included, without any silence after them."""
        fields = list(takewhile(lambda f: f.is_known if isinstance(f, Samples) else not f.repeats, self.fields))
        fields = list(takewhile(lambda field: not isinstance(field, Data), fields))
        while fields and isinstance(fields[-1], Samples) and not fields[-1].samples.any():
            fields.pop()
        return tuple(fields)

    @cached_property
    def short_samples(self) -> int:
        """Length of the preamble before its training."""
        return sum(map(self.samples_in, takewhile(lambda field: isinstance(field, Samples), self.preamble)))

    @cached_property
    def preamble_samples(self) -> int:
        return sum(map(self.samples_in, self.preamble))

    @cached_property
    def pilot_columns(self) -> Ints:
        """(n_pilots,) where `pilots` lie in the first symbol after the training, in the grid or in time."""
        return self.columns_of(self.pilots)

    @cached_property
    def scale(self) -> float:
        """The factor from a grid's unitary inverse FFT to samples, which gives the main data symbols unit power."""
        field = main_field(self.fields)
        is_data = np.tile(field.is_filled, (len(field.pilots.values), 1))
        is_data[:, self.pilot_columns] &= field.pilots.values == 0
        power = np.sum(is_data * self.amplitudes**2) + np.sum(np.abs(field.pilots.values) ** 2)
        return float(np.sqrt(self.fft_size * len(is_data) / power))

    def columns_of(self, pilots: Pilots) -> Ints:
        places = np.array(pilots.places, int)
        return np.searchsorted(self.carriers, places) if self.spreading == "none" else places

    def samples_in(self, field: Field) -> int:
        if isinstance(field, Samples):
            return len(field.samples)
        prefixes = int(np.resize(field.prefixes, field.count).sum())
        return prefixes + field.count * (self.fft_size + field.is_padded * self.guard)

    def steering(self, delays: Real | Ints) -> Complex:
        """V (n_used, n_delays): the response on the used carriers of a path at each delay, in samples."""
        return np.exp(-2j * np.pi * np.outer(self.carriers, delays) / self.fft_size)

    def mode(self, rate_mbps: float | None = None) -> Mode:
        """The mode of that name, or the default one."""
        wanted = self.default_rate_mbps if rate_mbps is None else rate_mbps
        for mode in self.modes:
            if abs(mode.rate_mbps - wanted) < 5e-4:
                return mode
        rates = ", ".join(f"{mode.rate_mbps:g}" for mode in self.modes)
        raise UsageError(f"waveform {self.name} has no rate of {wanted:g} Mb/s; choose from {rates}")
