"""Joint maximum likelihood of the channel and the symbols (Zhou and Giannakis 2001, after eq. 14).

For each guess of the symbols the likeliest taps are a least-squares fit, so the search is for the guess that leaves the
least misfit. It takes up one cell after another. A further cell never lowers the misfit, so a partial guess that is
already worse than a whole one can be dropped, and the result is still that of trying them all.
"""

import math

import numpy as np

from testbed.common.arrays import Complex
from testbed.estimators.ambiguity import settle_root
from testbed.estimators.finite_alphabet.beam import blind_delays
from testbed.estimators.finite_alphabet.roots import find_roots, identifiability_warning
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.estimators.needs import ALPHABET, Need
from testbed.estimators.options import TAPS, Option
from testbed.estimators.registry import estimator
from testbed.phy.constellations import CONSTELLATIONS, WIDTHS

MOST_BITS = 64  # in the symbols that are searched
MOST_STORED = 2**21  # guesses that are alive at once, times the entries of each one's covariance
FIRST_PASS = 64  # guesses kept while looking for a good whole one
ROUNDING = 1e-6  # of the cells' energy, by which the two passes may differ on one guess
DIFFUSE = 1e8  # the taps' variance before the first cell, over the noise's: as good as no prior


@estimator(
    "ml",
    source="Zhou and Giannakis 2001, section III-A",
    blind=True,
    needs=[ALPHABET, Need(f"at most 2^{MOST_BITS} candidates: two QPSK symbols of 16 carriers")],
    options={
        "symbols": Option(0, "how many of the first data symbols to use; 0 is as many as it can", low=0, high=10**6),
        "taps": TAPS,
    },
)
def maximum_likelihood(observation: Observation, symbols: int, taps: int) -> Estimate:
    """Joint maximum likelihood: the symbols and taps that together explain the first few symbols best."""
    layout, waveform = observation.layout, observation.waveform
    if not len(rows := np.unique(layout.data.rows)):
        raise Declined("ml needs data symbols, and has only a header; use beam")
    bits = np.cumsum(np.bincount(layout.data.rows, WIDTHS[layout.data.alphabet])[rows]).astype(int)
    count = min(symbols, len(rows)) or max(int(np.searchsorted(bits, MOST_BITS, side="right")), 1)
    if bits[count - 1] > MOST_BITS:
        advice = "give fewer symbols" if bits[0] <= MOST_BITS else "use md or beam"
        raise Declined(f"ml would face 2^{bits[count - 1]} candidates, and takes at most 2^{MOST_BITS}; {advice}")
    roots = find_roots(observation)
    delays = blind_delays(observation, roots, taps, max(waveform.n_used // 2, 1))
    if len(delays) >= waveform.n_used:
        raise Declined(f"with a tap for each carrier every guess fits; give fewer than taps={waveform.n_used}")

    is_known = layout.known[rows[:count]] != 0
    places, columns = np.nonzero(is_known | (layout.alphabet[rows[:count]] >= 0))
    # Pilots first and then the strongest cells, which rule out the most.
    order = np.lexsort((-np.abs(observation.grid[rows[places], columns]), ~is_known[places, columns]))
    cells = rows[places[order]], columns[order]
    choices = [_choices(observation, row, column) for row, column in zip(*cells, strict=True)]
    symmetry = min(CONSTELLATIONS[index].symmetry for index in layout.constellations)
    if not is_known.any():  # the guesses then come in sets that differ by a common rotation
        choices[0] = choices[0][(np.angle(choices[0]) + 1e-6) % (2 * np.pi) < 2 * np.pi / symmetry]

    steering, received = waveform.steering(np.array(delays)), observation.grid[cells].astype(complex)
    reach, _ = _search(received, steering[cells[1]], choices, math.inf, FIRST_PASS)
    reach += ROUNDING * np.vdot(received, received).real
    _, impulse = _search(received, steering[cells[1]], choices, reach, None)
    warning = identifiability_warning(waveform, roots, delays)
    return settle_root(observation, steering @ impulse, symmetry, 2 ** int(bits[count - 1]), warning)


def _choices(observation: Observation, row: int, column: int) -> Complex:
    """What the cell may have sent."""
    layout = observation.layout
    if (kind := layout.alphabet[row, column]) < 0:
        return np.array([layout.known[row, column]], complex)
    points: Complex = CONSTELLATIONS[kind].points * layout.gains[row] * observation.waveform.amplitudes[column]
    return points


def _search(
    received: Complex, steering: Complex, choices: list[Complex], reach: float, width: int | None
) -> tuple[float, Complex]:
    """The least misfit to `received` (n_cells,) and its taps, by recursive least squares for every guess at once.

    Guesses whose misfit is beyond `reach` are dropped, and all but the best `width`.
    """
    n_taps = steering.shape[1]
    misfits, taps, covariances = np.zeros(1), np.zeros((1, n_taps), complex), DIFFUSE * np.eye(n_taps)[None] + 0j
    for cell, carrier, points in zip(received, steering, choices, strict=True):
        directions = covariances @ carrier.conj()
        spreads = 1 + np.outer((directions @ carrier).real, np.abs(points) ** 2)  # (n_guesses, n_points)
        innovations = cell - np.outer(taps @ carrier, points)
        totals = (misfits[:, None] + np.abs(innovations) ** 2 / spreads).ravel()
        kept = np.argsort(totals, kind="stable")[:width] if width else np.flatnonzero(totals <= reach)
        if len(kept) * n_taps**2 > MOST_STORED:
            raise Declined(
                "too many of ml's candidates stay likely in this noise; give fewer symbols or taps, or use md"
            )
        guess, point = np.divmod(kept, len(points))
        directions, gains = directions[guess], points[point].conj() / spreads[guess, point]
        misfits, taps = totals[kept], taps[guess] + directions * (gains * innovations[guess, point])[:, None]
        learnt = directions * (gains * points[point]).real[:, None]
        covariances = covariances[guess] - learnt[:, :, None] * directions.conj()[:, None]
    best = np.argmin(misfits)
    return float(misfits[best]), taps[best]
