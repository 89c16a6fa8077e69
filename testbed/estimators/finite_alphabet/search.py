"""The published searches for the roots: each tries candidates, and keeps the one whose J-th power lies nearest G.

The distance is taken on the used carriers. When all carriers are used, that ranks candidates just as the distance
between taps does (Zhou and Giannakis 2001, eq. 14), and it stays well-conditioned when some are not.
"""

import math

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask, Real
from testbed.common.jit import kernel
from testbed.estimators.ambiguity import settle_root
from testbed.estimators.finite_alphabet.beam import WIDTH, blind_delays, choose_roots
from testbed.estimators.finite_alphabet.roots import (
    Roots,
    find_roots,
    identifiability_warning,
    mean_delay,
    nearest_rotation,
)
from testbed.estimators.least_squares import at_pilots
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.estimators.needs import ALPHABET, Need
from testbed.estimators.options import TAPS, Option
from testbed.estimators.projection import fit_delays
from testbed.estimators.registry import estimator
from testbed.phy.waveform import Waveform

MOST_PRUNED = 4**16  # candidates that md faces
MOST_TRIED = 4**9  # candidates that mmd and csc try one by one
MD_NODES = 100_000  # after this many, md keeps the best so far and says so
MAX_CONDITION = 1e4  # of mmd's fit; beyond it the carriers that were not picked get nothing but noise
LEARNT_MMD = 4**7  # mmd learns no more delays than it can search with this many candidates


@estimator(
    "md",
    source="Zhou and Giannakis 2001, eq. 14",
    blind=True,
    needs=[ALPHABET, Need("at most 4^16 candidates: 16 carriers, or 32 with BPSK")],
    options={"taps": TAPS},
)
def minimum_distance(observation: Observation, taps: int) -> Estimate:
    """Minimum distance: the best of all choices of roots."""
    waveform, roots = observation.waveform, find_roots(observation)
    candidates = _count(roots, waveform.n_used, MOST_PRUNED, "md", "use beam or csc")
    delays = blind_delays(observation, roots, taps, max(waveform.n_used // 2, 1))
    order = np.argsort(-np.abs(roots.values))
    parts = fit_delays(waveform, np.diag(roots.values)[order], delays, np.ones(waveform.n_used, bool))
    # The squares of the rows of `misfits @ rotations` add up to what the fit leaves of the roots; row k needs only the
    # first k + 1 of them. A faint pull towards zero keeps the factorisation defined.
    steering = waveform.steering(np.array(delays))[order]
    lower = np.linalg.cholesky(np.eye(len(order)) + 1e8 * steering @ steering.conj().T)
    misfits = np.linalg.inv(lower) * roots.values[order]
    # With no good candidate to beat, the search could spend all its steps under a wrong first choice.
    likely = choose_roots(observation, roots, WIDTH, taps).values
    rival = nearest_rotation(likely * roots.values.conj(), roots.order)[order] @ parts
    response, is_whole = _best_sum(parts, roots, misfits, MD_NODES, rival)
    warning = None if is_whole else f"md stopped after {MD_NODES:,} steps, so an untried candidate may lie nearer"
    warning = identifiability_warning(waveform, roots, delays) or warning
    return settle_root(observation, response, roots.order, candidates, warning)


@estimator(
    "mmd",
    source="Zhou and Giannakis 2001, section III-A",
    blind=True,
    needs=[ALPHABET, Need("at most 4^9 candidates")],
    options={
        "carriers": Option(0, "how many to search; 0 is one for each tap", low=0, high=8192),
        "pick": Option("even", "which ones, beside the pilots", choices=("even", "strongest")),
        "taps": TAPS,
    },
)
def modified_minimum_distance(observation: Observation, carriers: int, pick: str, taps: int) -> Estimate:
    """Modified minimum distance: search the roots of a few carriers only."""
    waveform, roots = observation.waveform, find_roots(observation)
    anchors, anchor_var = at_pilots(observation)
    pilots = np.flatnonzero(np.isfinite(anchor_var))
    affordable = len(pilots) + round(math.log(LEARNT_MMD, roots.order))
    delays = blind_delays(observation, roots, taps, carriers or min(affordable, max(waveform.n_used // 2, 1)))
    count = carriers or len(delays)
    if not len(delays) <= count <= waveform.n_used:
        raise Declined(f"mmd needs from {len(delays)} carriers (the taps) to {waveform.n_used} (all), not {count}")
    chosen = _pick(waveform, roots, pilots, count, pick)
    condition = np.linalg.cond(waveform.steering(np.array(delays))[chosen])
    if condition > MAX_CONDITION:
        raise Declined(
            f"the carriers that mmd picked lie too close together to fix {len(delays)} taps "
            f"(condition {condition:.0e}); give fewer taps, more carriers or pick=even"
        )
    free = np.setdiff1d(np.flatnonzero(chosen), pilots)
    candidates = _count(roots, len(free), MOST_TRIED, "mmd", "give fewer taps, or use beam or csc")
    groups = np.zeros((len(free), waveform.n_used), complex)
    groups[np.arange(len(free)), free] = roots.values[free]
    if len(free) < count:  # the pilots have fixed their own roots, and together make the group that is not turned
        groups = np.r_[[np.where(np.isfinite(anchor_var), roots.nearest(anchors), 0)], groups]
    response = _try_all(waveform, roots, groups, delays, chosen)
    return settle_root(observation, response, roots.order, candidates, identifiability_warning(waveform, roots, delays))


def _pick(waveform: Waveform, roots: Roots, pilots: Ints, count: int, pick: str) -> Mask:
    n_used = waveform.n_used
    chosen = np.zeros(n_used, bool)
    if pick == "strongest":
        chosen[np.lexsort((np.abs(roots.values), np.isin(np.arange(n_used), pilots)))[-count:]] = True
        return chosen
    wraps = n_used == waveform.fft_size  # then the last carrier is the first one's neighbour
    places = np.linspace(0, n_used - (not wraps), count, endpoint=not wraps).round().astype(int)
    # Each pilot takes the place nearest to it, nearest pairs first.
    waiting, spare = np.ones(count, bool), np.ones(len(pilots), bool)
    for pair in np.argsort(np.abs(places[:, None] - pilots), axis=None, kind="stable"):
        place, pilot = divmod(int(pair), len(pilots))
        if waiting[place] and spare[pilot]:
            places[place], waiting[place], spare[pilot] = pilots[pilot], False, False
    chosen[places] = True
    return chosen


@estimator(
    "csc",
    source="The clustered-subcarriers paper, section 3.1",
    blind=True,
    needs=[ALPHABET, Need("at most 4^9 candidates")],
    options={
        "threshold": Option(0.35, "of a cluster's carriers, over the rms response", low=0, high=2),
        "align": Option(True, "ours: take out the phase slope of the mean delay before following the roots"),
        "taps": TAPS,
    },
)
def clustered_subcarriers(observation: Observation, threshold: float, align: bool, taps: int) -> Estimate:
    """Clustered subcarriers: follow the roots along each run of strong carriers, and search one root per run."""
    waveform, roots = observation.waveform, find_roots(observation)
    size = np.abs(roots.values)
    strong = size >= threshold * np.sqrt(np.mean(size**2))
    if not strong.any():
        raise Declined(f"no carrier reaches a threshold of {threshold:g} times the rms response; lower it")
    # A cluster ends at a weak carrier, and at a hole such as DC.
    gaps = np.diff(waveform.carriers)
    opens = strong & np.r_[True, ~strong[:-1] | (gaps > gaps.min())]
    candidates = _count(roots, int(opens.sum()), MOST_TRIED, "csc", "lower the threshold, or use beam")
    delays = blind_delays(observation, roots, taps, max(int(strong.sum()) * 2 // 3, 1), strong)
    # Of the mean delay's aliases, the one nearest the taps is right. Eq. 4 then follows the roots.
    (delay, period), middle = mean_delay(waveform, roots), delays.start + (len(delays) - 1) / 3
    delay = middle + (delay - middle + period / 2) % period - period / 2
    level = roots.values * waveform.steering(np.array([-delay * align]))[:, 0]
    followed = roots.values * np.cumprod(np.r_[1, nearest_rotation(level[:-1] * level[1:].conj(), roots.order)])
    groups = (np.cumsum(opens) == np.arange(1, opens.sum() + 1)[:, None]) * strong * followed
    response = _try_all(waveform, roots, groups, delays, strong)
    return settle_root(observation, response, roots.order, candidates, identifiability_warning(waveform, roots, delays))


def _count(roots: Roots, n_free: int, most: int, name: str, advice: str) -> int:
    candidates: int = roots.order**n_free
    if candidates > most:
        raise Declined(f"{name} would face {roots.order}^{n_free} candidates, and takes at most {most:,}; {advice}")
    return candidates


def _try_all(waveform: Waveform, roots: Roots, groups: Complex, delays: range, seen: Mask) -> Complex:
    """The best fit over all rotations of `groups` (n_groups, n_used), each of which holds some carriers' roots."""
    parts = fit_delays(waveform, groups, delays, seen)
    return _best_sum(parts, roots, np.zeros((len(parts), len(parts)), complex), 2 * MOST_TRIED)[0]


def _best_sum(
    parts: Complex, roots: Roots, misfits: Complex, most_nodes: int, rival: Complex | None = None
) -> tuple[Complex, bool]:
    """The sum of `parts` (n, n_used), each but the first turned by a rotation, whose J-th power is nearest G.

    A `rival` stands unless a nearer one is found. The flag says whether the search came to its end.
    """
    turns, sums = np.zeros(len(parts), complex), np.zeros(parts.shape, complex)
    nearest = math.inf if rival is None else float(np.sum(np.abs(rival**roots.order - roots.powers) ** 2))
    sizes = np.sort(np.abs(roots.powers))
    is_whole = _search(parts, roots.powers, sizes, roots.rotations, misfits, most_nodes, nearest, sums, turns)
    return turns @ parts if rival is None or turns.any() else rival, is_whole


@kernel
def _distance(response: Complex, part: Complex, rotation: complex, powers: Complex, order: int, limit: float) -> float:
    """Of `(response + rotation * part) ** order` from `powers`; it gives up beyond `limit`."""
    total = 0.0
    for carrier in range(len(powers)):
        value, power = response[carrier] + rotation * part[carrier], 1
        while power < order:
            value, power = value * value, 2 * power
        total += (value.real - powers[carrier].real) ** 2 + (value.imag - powers[carrier].imag) ** 2
        if total > limit:
            break
    return total


@kernel
def _radius(sizes: Real, order: int, distance: float) -> float:
    """The most that a fit can leave of the roots, if its J-th power is within `distance` of G; `sizes` = sorted |G|.

    A projection leaves |roots|² - |fit|². Missing G by e on a carrier lowers |fit|² there by at most
    |root|² min(e / |G|, 1). The weak carriers are bounded by the second term, and the rest by Cauchy and Schwarz.
    """
    lost = slopes = 0.0
    for size in sizes:
        lost += size ** (2 / order)
    best, slack = lost, 1e-7 * lost
    for carrier in range(len(sizes) - 1, -1, -1):
        if sizes[carrier] > 0:
            energy = sizes[carrier] ** (2 / order)
            lost, slopes = lost - energy, slopes + (energy / sizes[carrier]) ** 2
            best = min(best, lost + math.sqrt(distance * slopes))
    return float(best + slack)


@kernel
def _search(
    parts: Complex,
    powers: Complex,
    sizes: Real,
    rotations: Complex,
    misfits: Complex,
    most_nodes: int,
    nearest: float,
    sums: Complex,
    best: Complex,
) -> bool:
    """Fill in the `best` rotation of each part, if any gives a distance under `nearest`. Returns whether it finished.

    `sums` is zeros like `parts`, to work in. It goes depth first, and skips every branch whose `misfits` (see md)
    show that it cannot beat the best so far.
    """
    depth, order = len(parts), len(rotations)
    left, turns = np.empty((depth, order)), np.empty(depth, np.complex128)
    for option in range(order):
        left[0, option] = math.inf if option else 0.0  # infinite for a rotation that has been tried, or need not be
    radius, level = _radius(sizes, order, nearest) if nearest < math.inf else math.inf, 0
    while level >= 0 and most_nodes > 0:
        turn = 0
        for option in range(order):
            turn = option if left[level, option] < left[level, turn] else turn
        so_far, left[level, turn] = left[level, turn], math.inf
        if not so_far < radius:
            level -= 1
            continue
        turns[level], most_nodes = rotations[turn], most_nodes - 1
        if level == depth - 1:
            distance = _distance(sums[level], parts[level], turns[level], powers, order, nearest)
            if distance < nearest:
                nearest, radius = distance, _radius(sizes, order, distance)
                for part in range(depth):
                    best[part] = turns[part]
            continue
        for carrier in range(len(powers)):
            sums[level + 1, carrier] = sums[level, carrier] + turns[level] * parts[level, carrier]
        level, settled = level + 1, 0j
        for earlier in range(level):
            settled += misfits[level, earlier] * turns[earlier]
        for option in range(order):
            misfit = settled + misfits[level, level] * rotations[option]
            left[level, option] = so_far + misfit.real**2 + misfit.imag**2
    return level < 0
