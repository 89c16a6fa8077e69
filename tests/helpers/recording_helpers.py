"""Small recordings, and reading them back."""

import json

import numpy as np

from testbed.iq.open import SourceOptions, open_source
from testbed.iq.stream import Block, Source, StreamInfo


def noise(n=1000, seed=0):
    """Multiples of 1/128, which every signed type and seven decimals hold exactly."""
    counts = np.random.default_rng(seed).normal(0, 20, (n, 2)).round().clip(-127, 127)
    return (counts @ [1, 1j] / 128).astype(np.complex64)


def pairs(samples):
    return np.c_[samples.real, samples.imag].astype(float)


def joined(blocks):
    return np.concatenate([block.samples for block in blocks])


def captures(path, **options):
    """The file's unbroken runs."""
    runs = [[]]
    with open_source(path, SourceOptions(**options)) as source:
        for block in source.blocks():
            assert block.samples.dtype == np.complex64
            runs += [[]] * block.gap
            runs[-1].append(block)
    return [joined(run) for run in runs]


def load(path, **options):
    (samples,) = captures(path, **options)
    return samples


def info_of(path, **options):
    with open_source(path, SourceOptions(**options)) as source:
        return source.info


def write_sigmf(stem, data, datatype="cf32_le", captures=({"core:sample_start": 0},), **fields):
    fields = {f"core:{key}": value for key, value in {"datatype": datatype, "version": "1.0.0", **fields}.items()}
    stem.with_suffix(".sigmf-data").write_bytes(bytes(data))
    stem.with_suffix(".sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures, "annotations": []}))
    return stem.with_suffix(".sigmf-meta")


class Played(Source):
    """Samples in blocks of one size, or ready-made blocks."""

    def __init__(self, samples, rate_hz, size=4096, **info):
        self.info = StreamInfo("played", rate_hz, **info)
        self.made = samples
        if isinstance(samples, np.ndarray):
            self.made = [Block(samples[i : i + size].astype(np.complex64), i) for i in range(0, len(samples), size)]

    def blocks(self):
        return iter(self.made)
