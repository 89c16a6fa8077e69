"""When each field of a burst is sent."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask
from testbed.phy.fields import Data, Samples, Symbols, Training, is_payload
from testbed.phy.waveform import Waveform


@dataclass(frozen=True, eq=False)
class Schedule:
    """The arrays are (n_rows,), with a row for each symbol. Samples count from the burst's first."""

    n_samples: int
    sample_fields: tuple[tuple[int, Samples], ...]  # the fields that make no row, each with its first sample
    fields: Ints  # index in `Waveform.fields`
    starts: Ints  # after any prefix
    ends: Ints  # after any padding
    prefixes: Ints
    is_padded: Mask
    is_training: Mask
    is_payload: Mask
    gains: Complex


@lru_cache(16)
def fixed_symbols(waveform: Waveform) -> tuple[int, bool]:
    """How many symbols of payload every burst has, and whether a burst may have more."""
    payload = [field for field in waveform.fields if isinstance(field, Data) and is_payload(field)]
    return sum(field.count for field in payload if not field.repeats), payload[-1].repeats


def schedule(waveform: Waveform, n_symbols: int) -> Schedule:
    """The fields that do not repeat, and then the others until there are `n_symbols` of payload.

    With 0 it is only what comes before the payload.
    """
    fields, slots = waveform.fields, _slots(waveform, n_symbols)
    prefixes, sizes = np.zeros(len(slots), int), np.zeros(len(slots), int)
    for index, field in enumerate(fields):
        own = np.flatnonzero(slots == index)
        if isinstance(field, Symbols):
            prefixes[own] = np.take(field.prefixes, np.arange(len(own)) % len(field.prefixes))
            sizes[own] = waveform.fft_size + field.is_padded * waveform.guard
        else:
            sizes[own] = len(field.samples)
    ends = np.cumsum(prefixes + sizes)
    starts, is_row = ends - sizes, np.array([isinstance(field, Symbols) for field in fields])[slots]
    others = zip(starts[~is_row].tolist(), (fields[index] for index in slots[~is_row]), strict=True)
    rows = slots[is_row]
    return Schedule(
        n_samples=int(ends.max(initial=0)),
        sample_fields=tuple((first, field) for first, field in others if isinstance(field, Samples)),
        fields=rows,
        starts=starts[is_row],
        ends=ends[is_row],
        prefixes=prefixes[is_row],
        is_padded=np.array([isinstance(field, Symbols) and field.is_padded for field in fields])[rows],
        is_training=np.array([isinstance(field, Training) for field in fields])[rows],
        is_payload=np.array([is_payload(field) for field in fields])[rows],
        gains=np.array([field.gain if isinstance(field, Data) else 1 for field in fields], np.complex64)[rows],
    )


def _slots(waveform: Waveform, n_symbols: int) -> Ints:
    """For each symbol and each stretch of samples in turn, the index of its field."""
    fields = waveform.fields
    carries = np.array([is_payload(field) for field in fields])
    counts = np.array([field.count if isinstance(field, Symbols) else 1 for field in fields])
    repeats = np.array([isinstance(field, Symbols) and field.repeats for field in fields])
    if not n_symbols:
        return np.repeat(np.arange(carries.argmax()), counts[: carries.argmax()])
    once = np.repeat(np.flatnonzero(~repeats), counts[~repeats])
    lacking = n_symbols - int(carries[once].sum())
    if lacking <= 0 or not repeats.any():
        return once
    cycle = np.repeat(np.flatnonzero(repeats), np.where(carries, np.minimum(counts, lacking), counts)[repeats])
    more = np.tile(cycle, -(-lacking // int(carries[cycle].sum())))
    return np.concatenate([once, more[: np.flatnonzero(carries[more])[lacking - 1] + 1]])
