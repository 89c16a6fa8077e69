"""The J-th power of the channel, and its roots (Zhou and Giannakis 2001, eq. 12 and 18)."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask, Real
from testbed.common.jit import kernel
from testbed.estimators.delay_profiles import slope_delay
from testbed.estimators.model import Declined, Observation
from testbed.phy.constellations import BPSK, CONSTELLATIONS
from testbed.phy.layout import Layout
from testbed.phy.waveform import Waveform

_HIGHEST_ORDER = max(constellation.symmetry for constellation in CONSTELLATIONS)
# E[s**J], by J and constellation.
_MOMENTS = np.array([[each.moment(order) for each in CONSTELLATIONS] for order in range(_HIGHEST_ORDER + 1)])


@dataclass(frozen=True, eq=False)
class Roots:
    order: int  # J
    powers: Complex  # (n_used,) G, the estimate of H**J
    values: Complex  # (n_used,) one J-th root of each
    error_var: Real  # (n_used,) of the right root

    @property
    def rotations(self) -> Complex:
        """(J,) the factors that lead from one root to the others."""
        return _rotations(self.order)

    def nearest(self, response: Complex) -> Complex:
        """On each carrier the root that lies nearest `response` (eq. 15)."""
        return self.values * nearest_rotation(response * self.values.conj(), self.order)


def nearest_rotation(values: Complex, order: int) -> Complex:
    """The `order`-th roots of unity nearest in angle to `values`."""
    sector = 2 * np.pi / order
    rotation: Complex = np.exp(1j * sector * np.rint(np.angle(values) / sector))
    return rotation


def find_roots(observation: Observation, rows: slice = slice(None)) -> Roots:
    """From the data, header and pilots in these rows. Each cell counts alike, whatever its constellation and power."""
    layout = observation.layout
    cells = observation.grid[rows], layout.known[rows], layout.alphabet[rows], layout.is_training[rows]
    sizes = layout.gains[rows], observation.waveform.amplitudes
    order = _order(layout)
    roots = Roots(order, *_find(*cells, *sizes, order, observation.noise_var))
    if not np.count_nonzero(roots.powers):
        raise Declined("the burst is silent")
    return roots


def identifiability_warning(waveform: Waveform, roots: Roots, delays: range) -> str | None:
    """Proposition 1: only with J L + 1 carriers or more does G belong to a single channel of order L."""
    most = (waveform.n_used - 1) // roots.order + 1
    if len(delays) <= most:
        return None
    return (
        f"{waveform.n_used} carriers are sure to identify only {most} tap{'s' * (most > 1)} from the power "
        f"{roots.order} (Zhou and Giannakis, Proposition 1), and more were fitted; another channel may match as well"
    )


def self_noise(layout: Layout, window: int = 0) -> float:
    """The NMSE of the roots without any noise, from `window` symbols or all. It is to first order, and 0 for PSK.

    The J-th power of a QAM point differs from its mean, and only averaging over the symbols lessens that.
    """
    order, counts = _order(layout), np.bincount(layout.data.alphabet)
    spreads = [np.var(CONSTELLATIONS[kind].points ** order / _MOMENTS[order, kind]) for kind in layout.constellations]
    n_rows = np.count_nonzero(~layout.is_training)
    spread = np.round(spreads, 9) @ counts[layout.constellations] / (n_rows * layout.waveform.n_used)
    return float(spread / (order**2 * min(window or n_rows, n_rows)))


def mean_delay(waveform: Waveform, roots: Roots) -> tuple[float, float]:
    """The channel's, in samples, from the phase slope of G, and the period modulo which that gives it."""
    softened = np.abs(roots.values) * np.sign(roots.powers)
    return slope_delay(softened, waveform.carriers, waveform.fft_size / roots.order)


def _order(layout: Layout) -> int:
    """J. Symmetries are powers of two, so the largest is their least common multiple. A header alone is BPSK."""
    return max(CONSTELLATIONS[kind].symmetry for kind in layout.constellations or [BPSK.index])


@cache
def _rotations(order: int) -> Complex:
    return np.exp(2j * np.pi * np.arange(order) / order)


@kernel
def _find(
    grid: Complex,
    known: Complex,
    alphabet: Ints,
    is_training: Mask,
    gains: Complex,
    amplitudes: Real,
    order: int,
    noise_var: float,
) -> tuple[Complex, Complex, Real]:
    """The arrays of Roots."""
    n_used = grid.shape[1]
    terms, factors, sums = np.empty((2, n_used)), np.empty(n_used), np.empty((5, n_used))
    for column in range(n_used):  # the parts of Y**J / E[s**J], its squared size, the energy sent, and a count
        sums[0, column] = sums[1, column] = sums[2, column] = sums[3, column] = sums[4, column] = 0.0
    for row in range(len(grid)):
        if is_training[row]:
            continue
        gain = gains[row]
        for column in range(n_used):
            size = np.float64(amplitudes[column]) * (alphabet[row, column] >= 0)  # no branch, so that it vectorises
            sent = known[row, column] + complex(gain.real * size, gain.imag * size)
            energy = sent.real**2 + sent.imag**2
            term = grid[row, column] * sent.conjugate() * (1 / max(energy, 1e-300))
            terms[0, column], terms[1, column] = term.real, term.imag
            sums[3, column] += energy
            sums[4, column] += 1.0 if energy > 0 else 0.0  # an empty cell says nothing
        for column in range(n_used):
            factors[column] = 1.0 if alphabet[row, column] < 0 else _MOMENTS[order, np.uint8(alphabet[row, column])]
        power = 1
        while power < order:
            power *= 2
            for column in range(n_used):
                real, imag = terms[0, column], terms[1, column]
                terms[0, column], terms[1, column] = real * real - imag * imag, 2 * real * imag
        for column in range(n_used):
            real, imag = terms[0, column] / factors[column], terms[1, column] / factors[column]
            sums[0, column] += real
            sums[1, column] += imag
            sums[2, column] += real * real + imag * imag
    return _take_roots(sums, order, noise_var)


@kernel
def _take_roots(sums: Real, order: int, noise_var: float) -> tuple[Complex, Complex, Real]:
    """The arrays of Roots, from the sums of `_find`."""
    n_used = sums.shape[1]
    powers, values, error_var = np.empty(n_used, np.complex128), np.empty(n_used, np.complex128), np.empty(n_used)
    for column in range(n_used):
        count = max(sums[4, column], 1.0)
        real, imag = sums[0, column] / count, sums[1, column] / count
        size, angle = real * real + imag * imag, math.atan2(imag, real) / order
        powers[column] = complex(real, imag)
        values[column] = size ** (0.5 / order) * complex(math.cos(angle), math.sin(angle))
        # A root has 1/J of the relative error of G, until G drowns and the root says only that the carrier is weak.
        spread = max(sums[2, column] / count - size, 0.0) / max(count - 1, 1.0)
        doubt = min(spread / max(size, 1e-300), 1.0)
        variance = (size + spread) ** (1 / order) * (doubt / order**2 + doubt**3 / 2)
        error_var[column] = max(variance, noise_var / max(sums[3, column], 1e-12))
    return powers, values, error_var
