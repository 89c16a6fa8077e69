"""Which constellation some cells hold, and at which level and phase."""

from dataclasses import dataclass

import numpy as np

from testbed.common.arrays import Complex, Mask
from testbed.phy.constellations import CONSTELLATIONS, Constellation, nearest_points

LEAST_SHARE = 0.45  # of a symbol's cells; pilots may be the rest
MOST_CELLS = 4096  # that are fitted
SIEVE = ((64, 24), (512, 1))  # rounds of the search for a gain: on so many cells, and so many gains go on
LEAST_RADIUS = 0.012  # leaves room for samples that were rounded to a few digits
REACH = 0.2  # of the distance between points, within which a cell may belong to one


@dataclass(frozen=True)
class Alphabet:
    constellation: Constellation
    gain: complex  # its phase is as near 0 as the constellation's symmetry allows
    radius: float  # within which its cells lie around their points, at unit power

    def nearest(self, cells: Complex) -> Complex:
        kinds = np.full(cells.size, self.constellation.index, np.uint8)
        points: Complex = nearest_points((cells / self.gain).astype(np.complex64).ravel(), kinds)
        return self.gain * points.reshape(cells.shape)

    def holds(self, cells: Complex, leeway: float = 1) -> Mask:
        return np.abs(cells - self.nearest(cells)) < leeway * self.radius * abs(self.gain)


def fit_alphabet(
    rows: Complex, choices: tuple[Constellation, ...] = CONSTELLATIONS, largest_error: float = np.inf
) -> Alphabet | None:
    """The constellation that carries most bits in a typical one of `rows` (n_rows, n), where 0 is an empty cell.

    Each smaller constellation is part of a larger one, so one counts only if most of its points occur.
    """
    rows = rows[rows.any(axis=1)]
    rows = rows[:: -(-rows.size // MOST_CELLS) or 1] if len(rows) > 3 else rows
    best, most = None, 0.0
    for constellation in choices if len(rows) else ():
        alphabet = _fit_gain(rows[rows != 0], constellation, largest_error)
        held = alphabet.holds(rows)
        share = float(np.median(held.sum(axis=1) / np.count_nonzero(rows, axis=1)))
        bits = share * (constellation.bits + 1)
        if share >= LEAST_SHARE and bits > most and (len(choices) == 1 or _is_used(alphabet, rows, held)):
            best, most = alphabet, bits
    return best


def _fit_gain(cells: Complex, constellation: Constellation, largest_error: float) -> Alphabet:
    """Each of a few cells is tried as each point. The gain that puts most cells on points is then refined."""
    points, sector = constellation.points, 2 * np.pi / constellation.symmetry
    radius = min(REACH * float(np.abs(points[1:] - points[0]).min()), 0.15)
    unique = points[(np.angle(points) + 1e-6) % (2 * np.pi) < sector]
    tried = cells[np.argsort(np.abs(cells))[np.linspace(0, len(cells) - 1, 11).astype(int)[1:-1]]]
    gains = np.ravel(tried[:, None] / unique)
    shuffled = cells[np.random.default_rng(0).permutation(len(cells))]
    for n_cells, n_kept in SIEVE:
        sample = shuffled[:n_cells] / gains[:, None]
        misses = np.abs(sample - Alphabet(constellation, 1, radius).nearest(sample))
        gains = gains[np.argsort(np.minimum(misses, radius).sum(axis=1), kind="stable")[:n_kept]]
    alphabet = Alphabet(constellation, gains[0], radius)
    for _ in range(3):
        held = cells[alphabet.holds(cells)]
        if not len(held):
            break
        nearest = alphabet.nearest(held)
        gain = complex(alphabet.gain * np.vdot(nearest, held) / np.vdot(nearest, nearest))
        error = min(5 * float(np.median(np.abs(held - nearest * gain / alphabet.gain))), largest_error) / abs(gain)
        gain *= np.exp(-1j * sector * np.floor(np.angle(gain) / sector + 0.49))
        alphabet = Alphabet(constellation, gain, min(max(error, LEAST_RADIUS), radius))
    return alphabet


def _is_used(alphabet: Alphabet, rows: Complex, held: Mask) -> bool:
    """Whether about as many points occur as random data would show, both in all and in a typical row."""
    size, labels = len(alphabet.constellation.points), np.round(alphabet.nearest(rows) / alphabet.gain, 3)

    def share(points: Complex) -> float:
        return float(len(np.unique(points)) / max(size * (1 - (1 - 1 / size) ** len(points)), 1))

    typical = np.median([share(row[own]) for row, own in zip(labels, held, strict=True)])
    return size == 2 or bool(share(labels[held]) > 0.78 and typical > 0.55)
