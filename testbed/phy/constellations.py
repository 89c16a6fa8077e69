"""Constellations of unit power, Gray-coded as in IEEE 802.11a (17.3.5.7): mapping, nearest points and EVM."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from testbed.common.arrays import Bits, Complex, Ints, Real
from testbed.common.jit import kernel, short_kernel

LONGEST_RUN = 512  # cells that are mapped together


@dataclass(frozen=True, eq=False)
class Constellation:
    name: str
    index: int  # in CONSTELLATIONS
    points: Complex  # (2**bits,), indexed by the point's bits with the first one highest
    symmetry: int  # J: the lowest power of the points whose mean is not zero

    @cached_property
    def bits(self) -> int:
        return len(self.points).bit_length() - 1

    @cached_property
    def clear_evm(self) -> float:
        """A mean squared error at which about one decision in 100,000 is wrong."""
        return float(np.abs(self.points[1:] - self.points[0]).min() / 2) ** 2 / 10

    def moment(self, power: int) -> float:
        """E[s**power]."""
        return float(np.mean(self.points**power).real)


def _gray_order(count: int) -> Ints:
    """For each Gray label, its place along the axis or circle."""
    return np.argsort(np.arange(count) ^ (np.arange(count) >> 1))


def _square(side: int) -> Complex:
    levels = 2 * _gray_order(side) - (side - 1)
    return np.ravel((levels[:, None] + 1j * levels) / math.sqrt(2 * (side**2 - 1) / 3)).astype(complex)


def _cross(bits: int) -> Complex:
    """A Gray-coded rectangle whose outer columns are moved above and below it. No cross can be wholly Gray-coded."""
    height = 1 << bits // 2
    real, imag = np.meshgrid(*(2 * _gray_order(n) - (n - 1) for n in (2 * height, height)), indexing="ij")
    across, up = np.abs(real), np.abs(imag)
    is_moved, is_high = across > 3 * height // 2, up > height // 2
    across = np.where(is_moved, np.where(is_high, 2 * height - across, across - height), across)
    up = np.where(is_moved, np.where(is_high, 2 * height - up, up + height), up)
    points = np.ravel(np.sign(real) * across + 1j * np.sign(imag) * up)
    return np.asarray(points / np.sqrt(np.mean(np.abs(points) ** 2)))


# Plug-ins see the indices, so a new one goes at the end.
CONSTELLATIONS = (
    BPSK := Constellation("bpsk", 0, np.array([-1, 1], complex), 2),
    QPSK := Constellation("qpsk", 1, _square(2), 4),
    PSK8 := Constellation("8psk", 2, np.exp(2j * np.pi * _gray_order(8) / 8), 8),
    QAM16 := Constellation("16qam", 3, _square(4), 4),
    QAM64 := Constellation("64qam", 4, _square(8), 4),
    QAM32 := Constellation("32qam", 5, _cross(5), 4),
    QAM128 := Constellation("128qam", 6, _cross(7), 4),
    QAM256 := Constellation("256qam", 7, _square(16), 4),
)
BY_NAME = {constellation.name: constellation for constellation in CONSTELLATIONS}

# The same as tables for compiled code, indexed by Constellation.index, which it calls `kind`. A point's `label` is its
# bits as a number. An `alphabet` gives the kind of each cell.
WIDTHS = np.array([constellation.bits for constellation in CONSTELLATIONS])
POINTS = np.array([np.resize(constellation.points, 256) for constellation in CONSTELLATIONS], np.complex64)
HAS_AXES = np.array([c not in (PSK8, QAM32, QAM128) for c in CONSTELLATIONS])  # I and Q can be decided apart
# A square constellation is an amplitude ladder on each axis. For a cross, these describe the square around it.
LEVELS = np.array([len(np.unique(c.points.real.round(9))) for c in CONSTELLATIONS])
SPACINGS = np.array([np.ptp(c.points.real) for c in CONSTELLATIONS]) / (LEVELS - 1)
_LADDERS = np.array([(LEVELS - 1) / 2, SPACINGS, 1 / SPACINGS], np.float32).T.copy()
POINT_WORDS = POINTS.view(np.uint64)  # a point is copied faster as one word


@kernel
def run_end(alphabet: Ints, start: int) -> int:
    """The end of a run of cells with one constellation. Loops over a run are simple enough to be fast."""
    stop, kind = min(start + LONGEST_RUN, len(alphabet)), alphabet[start]
    others = np.uint8(0)
    for cell in range(start, stop):
        others = np.uint8(others | alphabet[np.uint64(cell)] ^ kind)
    if others:
        stop = start + 1
        while alphabet[stop] == kind:
            stop += 1
    return stop


def map_bits(codeword: Bits, order: Ints, alphabet: Ints) -> Complex:
    """Points (n_cells,) that carry the bits `codeword[order]`; `alphabet` (n_cells,) indexes CONSTELLATIONS."""
    fill_points(codeword, order, alphabet, points := np.empty(len(alphabet), np.complex64))
    return points


@kernel
def fill_points(codeword: Bits, order: Ints, alphabet: Ints, points: Complex) -> None:
    """`map_bits`, into `points`."""
    start = at = 0
    while start < len(alphabet):
        count, kind = run_end(alphabet, start) - start, alphabet[start]
        width = WIDTHS[kind]
        places, table, run = order[at:], POINT_WORDS[kind], points[start:].view(np.uint64)
        for cell in range(count):
            label = np.uint64(0)
            for bit in range(8):  # a fixed count unrolls
                if bit == width:
                    break
                label += label + codeword[places[np.uint64(cell * width + bit)]]
            run[cell] = table[label]
        start, at = start + count, at + count * width


@kernel
def squared_distance(value: np.complex64, point: np.complex64) -> float:
    real, imag = np.float64(value.real - point.real), np.float64(value.imag - point.imag)
    return real * real + imag * imag


@kernel
def nearest_label(value: np.complex64, kind: int) -> int:
    """The label of the nearest point, found by trying them all."""
    best, least = 0, math.inf
    for label in range(1 << WIDTHS[kind]):
        distance = squared_distance(value, POINTS[kind, label])
        if distance < least:
            best, least = label, distance
    return best


@kernel
def nearest_point(value: np.complex64, kind: int) -> np.complex64:
    """The hard decision on one equalised value. `kind` indexes CONSTELLATIONS."""
    if not HAS_AXES[kind]:
        return np.complex64(POINTS[kind, nearest_label(value, kind)])
    top, spacing, per_spacing, half = _LADDERS[kind, 0], _LADDERS[kind, 1], _LADDERS[kind, 2], np.float32(0.5)
    real = min(max(np.floor(value.real * per_spacing) + half, -top), top)
    imag = min(max(np.floor(value.imag * per_spacing) + half, -top), top) * np.float32(WIDTHS[kind] > 1)
    return np.complex64(complex(real * spacing, imag * spacing))


@kernel
def nearest_points(values: Complex, alphabet: Ints) -> Complex:
    """Hard decisions (n_cells,) on equalised values (n_cells,)."""
    points = np.empty(len(values), np.complex64)
    for cell in range(len(values)):
        points[cell] = nearest_point(np.complex64(values[cell]), alphabet[cell])
    return points


@short_kernel
def evms(values: Complex, weights: Real, points: Complex, limit: float) -> tuple[float, float, int]:
    """The mean squared distance from the points, the same with each cell weighted, and how many reach `limit`.

    Without any weight, as from an estimate of all zeros, the two means are the same.
    """
    plain = weighted = total_weight = n_beyond = 0.0
    for cell in range(len(values)):
        squared, weight = squared_distance(values[cell], points[cell]), np.float64(weights[cell])
        plain, weighted, total_weight = plain + squared, weighted + weight * squared, total_weight + weight
        n_beyond += 0.0 if squared < limit else 1.0
    return plain / len(values), weighted / total_weight if total_weight else plain / len(values), int(n_beyond)
