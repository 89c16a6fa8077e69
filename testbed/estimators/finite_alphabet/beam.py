"""A beam search over the roots, steered by a Kalman filter across the carriers.

Each branch is one choice of roots so far. It predicts the next carrier, and each root there is charged its normalised
innovation. The filter's covariance does not depend on the choices, so all branches share it, and it also gives the
order of the walk: pilots first, then always the carrier that is largest for its predicted error.

The pilots thus anchor the whole search, which makes it semi-blind. Without them only the delay prior carries a root
across a fade, so the search is then more thorough: it measures faded carriers better, and tries sharper priors too.

The nearest published work that we know is Song and Singer, Blind OFDM Channel Estimation Using FIR Constraints: Reduced
Complexity and Identifiability, IEEE Trans. Information Theory 53(3), 2007, of which we have read the abstract. It also
avoids the exhaustive search by using the channel's finite length, but through constraints on the unwrapped phase.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Ints, Mask, Real
from testbed.common.jit import kernel, short_kernel
from testbed.common.power import abs2
from testbed.estimators.delay_profiles import cut_off, decaying, flat
from testbed.estimators.finite_alphabet.roots import Roots, find_roots, mean_delay
from testbed.estimators.least_squares import at_pilots
from testbed.estimators.model import Estimate, Observation
from testbed.estimators.needs import ALPHABET
from testbed.estimators.options import TAPS, Option
from testbed.estimators.projection import denoise, learn_delays
from testbed.estimators.refiners.em import soft_fit
from testbed.estimators.registry import estimator
from testbed.phy.waveform import Waveform

WIDTH = 32
BLOCK = 96  # a wider band is walked in overlapping blocks of this many carriers
MODEL_ERROR = 3e-4  # of the channel's power: no prior is trusted further than this
THOROUGH_MODEL_ERROR = 3e-5  # with more priors, the best of them can be trusted further
HOPELESS = 30.0  # a branch this many nepers behind the best is dropped
TIE = 1e-6  # nepers; of aliases that the pilots cannot tell apart the earliest wins, whatever the rounding
LATE_ALIAS = 3.0  # nepers by which the pilots must prefer a delay at the guard's end to its alias just before 0


class ChosenRoots(NamedTuple):
    values: Complex  # (n_used,) the likeliest root on each carrier
    error_var: Real  # (n_used,)
    is_anchored: bool  # by pilots; without them, all may be off by a common root of unity


class _Block(NamedTuple):
    """Each is (n_carriers,)."""

    values: Complex  # one root on each carrier
    error_var: Real
    anchors: Complex  # what the pilots, or the block before, say of the channel
    anchor_var: Real  # infinite where they say nothing
    offsets: Ints  # counted from the first carrier


class _Plan(NamedTuple):
    """The Kalman filter under one prior."""

    order: Ints  # (n,) the carrier of each step
    gains: Real  # (n, 2, n) what each step's innovation says of each later step, as real and imaginary parts
    deviations: Real  # (n,) of each step's innovation


@estimator(
    "beam",
    source="Ours; the nearest published work is Song and Singer 2007",
    blind=True,
    needs=[ALPHABET],
    options={
        "width": Option(WIDTH, "branches kept at each carrier", low=1, high=1024),
        "thorough": Option(False, "search as thoroughly as without pilots: slower, and safer at low SNR"),
        "taps": TAPS,
    },
)
def beam(observation: Observation, width: int, thorough: bool, taps: int) -> Estimate:
    """Pick each carrier's root of the J-th power by a beam search under a delay prior."""
    roots = find_roots(observation)
    thorough = thorough or not len(observation.waveform.pilots.places)
    if thorough:
        roots = _sized_by_power(observation, roots)
    chosen = choose_roots(observation, roots, width, taps, thorough)
    response = denoise(observation.waveform, chosen.values, chosen.error_var, taps, sharp=False)
    return Estimate(response, ambiguity="none" if chosen.is_anchored else "phase")


def blind_delays(observation: Observation, roots: Roots, taps: int, most: int, fitted: Mask | None = None) -> range:
    """The delays for a published search, whose paper takes them as known: `taps` of them, or else learnt blindly."""
    if taps:
        return range(taps)
    chosen = choose_roots(observation, roots, WIDTH, 0)
    return learn_delays(observation.waveform, chosen.values, chosen.error_var, most, fitted)


def _sized_by_power(observation: Observation, roots: Roots) -> Roots:
    """The roots with their sizes from the received power, which still shows the depth of a fade that drowns G."""
    energies = observation.layout.without_training.energies
    is_sent = (energies > 0) & ~observation.layout.is_training[:, None]
    noise_var = soft_fit(observation, slice(None), roots.values, observation.noise_var).noise_var
    noise_vars = observation.coloured(np.full(len(roots.values), noise_var))
    excess = is_sent * (np.abs(observation.grid.astype(complex)) ** 2 - noise_vars)
    total = np.maximum(energies.sum(axis=0), 1e-12)
    power = np.maximum(excess.sum(axis=0) / total, 0)
    power_var = np.sum((excess - power * energies) ** 2, axis=0) / total**2
    size_var = power_var / (4 * power + 2 * np.sqrt(power_var) + 1e-300)
    # Half of a root's error is in its phase, which at worst is spread evenly between two roots.
    phase_var = 1 / (2 * power / roots.error_var + 3 * (roots.order / np.pi) ** 2)
    error_var = np.maximum(size_var + power * phase_var, noise_vars / total)
    return replace(roots, values=np.sqrt(power) * np.exp(1j * np.angle(roots.values)), error_var=error_var)


def choose_roots(observation: Observation, roots: Roots, width: int, taps: int, thorough: bool = False) -> ChosenRoots:
    waveform = observation.waveform
    anchors, anchor_var = at_pilots(observation)
    values, error_var, power, is_anchored = _with_pilots(roots.values, roots.error_var, anchors, anchor_var)
    search_var = np.minimum(error_var, 1e6 * power) + (THOROUGH_MODEL_ERROR if thorough else MODEL_ERROR) * power
    delay = mean_delay(waveform, roots)
    for part in _blocks(anchor_var):
        offsets = waveform.carriers[part] - waveform.carriers[part.start]
        block = _Block(values[part], search_var[part], anchors[part], anchor_var[part], offsets)
        _search(block, roots.rotations, power, *_priors(waveform, int(offsets[-1]), *delay, taps, thorough), width)
        anchors[part], anchor_var[part] = values[part], search_var[part]  # these hold the next block in line
    return ChosenRoots(values, error_var, is_anchored)


@short_kernel
def _with_pilots(roots: Complex, root_var: Real, pilots: Complex, pilot_var: Real) -> tuple[Complex, Real, float, bool]:
    """On each carrier the surer of root and pilots, and its variance; their mean power; and if there is a pilot."""
    values, error_var, power, has_pilot = np.empty(len(roots), np.complex128), np.empty(len(roots)), 0.0, False
    for carrier in range(len(roots)):
        is_pilot = pilot_var[carrier] <= 1.01 * root_var[carrier]
        values[carrier] = pilots[carrier] if is_pilot else roots[carrier]
        error_var[carrier] = pilot_var[carrier] if is_pilot else root_var[carrier]
        power += abs2(values[carrier]) / len(roots)
        has_pilot |= pilot_var[carrier] < math.inf
    return values, error_var, power, has_pilot


def _blocks(anchor_var: Real) -> list[slice]:
    """Overlapping blocks, beginning with one around the surest pilot and then outwards."""
    if (spare := len(anchor_var) - BLOCK) <= 0:
        return [slice(0, len(anchor_var))]
    pilot = int(anchor_var.argmin())
    firsts = sorted([*range(0, spare, BLOCK * 2 // 3), spare], key=lambda first: abs(first + BLOCK // 2 - pilot))
    return [slice(first, first + BLOCK) for first in firsts]


def _priors(
    waveform: Waveform, span: int, centre: float, period: float, taps: int, thorough: bool
) -> tuple[Complex, Real]:
    """Short delay profiles around the channel's mean delay `centre`, which is known modulo `period`, and a long one.

    Returns their correlations (n_profiles, span + 1), and the places (n_profiles, n_places, 2) to try each at: the
    delay in radians per carrier, and a handicap in nepers.
    """
    correlations = _correlations(waveform, span, taps, thorough)
    if taps:
        return correlations, np.zeros((1, 1, 2))
    guard = max(waveform.guard, waveform.fft_size / (span + 1))
    early = -min(guard, period) / 4
    late = max(0.75 * guard, early + period)
    first = (centre - early) % period + early
    centres = [first + alias * period for alias in range(max(math.ceil((max(guard, late) - first) / period), 1))]
    short = [(2 * math.pi * delay / waveform.fft_size, LATE_ALIAS * (delay >= late)) for delay in centres]
    long = [(0.0, math.inf if alias else 0.0) for alias in range(len(centres))]  # it has only one place
    return correlations, np.array([short] * (len(correlations) - 1) + [long])


@lru_cache(64)
def _correlations(waveform: Waveform, span: int, taps: int, thorough: bool) -> Complex:
    """Of the channel at lags 0 … span, under each profile. The short ones have a mean delay near 0."""
    omega = 2 * np.pi * np.arange(span + 1) / waveform.fft_size
    if taps:
        return np.array([np.exp(-1j * np.outer(omega, np.arange(taps))).mean(axis=1)])
    cell = waveform.fft_size / len(omega)
    guard = max(waveform.guard, cell)
    decays = 0.7 * cell, max(1.5 * cell, guard / 12)
    shorts = [decaying(omega, decay, 0.3 * cell, 0.3 * cell - decay) for decay in decays]
    for decay in (0.4 * cell, 0.8 * cell, 1.6 * cell) if thorough else ():
        shorts += [cut_off(omega, decay, 7 * decay) * np.exp(1j * omega * lead * decay) for lead in (0.7, 1.1, 1.6)]
    return np.array([*shorts, 0.7 * decaying(omega, guard / 4, guard / 32, 0) + 0.3 * flat(omega, -guard / 8, guard)])


@kernel
def _search(block: _Block, rotations: Complex, power: float, correlations: Complex, places: Real, width: int) -> None:
    """Turn `block.values` to the likeliest roots under any of the `_priors`. A profile's places share one plan."""
    count, least = len(block.values), math.inf
    plan = _Plan(np.empty(count, np.int64), np.empty((count, 2, count)), np.empty(count))
    choices = np.empty(count, np.int64)
    for profile in range(len(correlations)):
        log_det = _make_plan(block, power, correlations[profile], least, plan)
        for place in range(places.shape[1] if log_det < least else 0):
            angle, handicap = places[profile, place, 0], places[profile, place, 1]
            least = _walk(block, rotations, plan, angle, width, log_det + handicap, least, choices)
    for carrier in range(count if least < math.inf else 0):
        block.values[carrier] *= rotations[choices[carrier]]


@kernel
def _make_plan(block: _Block, power: float, correlation: Complex, limit: float, plan: _Plan) -> float:
    """Fill in `plan` by a Cholesky factorisation with pivoting.

    Returns the covariance's log determinant less that of the noise alone. That only rises, so it gives up at `limit`.
    """
    values, error_var, _, anchor_var, offsets = block
    order, gains, deviations = plan
    count, log_det = len(values), 0.0
    sizes, unknown = np.empty(count), np.empty(count)  # of each carrier: its power, and the variance of its prediction
    past = np.empty((count, 2, count))  # the gains by carrier and then step
    for carrier in range(count):
        size = abs2(values[carrier])
        sizes[carrier] = 1e9 * size if size > 4 * anchor_var[carrier] else size  # a pilot that is heard knows its root
        order[carrier], unknown[carrier] = carrier, power * correlation[0].real
    for step in range(count):
        best, highest = step, -1.0
        for place in range(step, count):
            merit = sizes[order[place]] / (unknown[order[place]] + error_var[order[place]])
            if merit > highest:
                best, highest = place, merit
        taken = order[best]
        order[best], order[step] = order[step], taken
        deviations[step] = math.sqrt(unknown[taken] + error_var[taken])
        log_det += math.log(1 + unknown[taken] / error_var[taken])
        if not log_det < limit:
            break
        for later in range(step + 1, count):
            carrier = order[later]
            lag = offsets[carrier] - offsets[taken]
            real, imag = power * correlation[abs(lag)].real, power * correlation[abs(lag)].imag * (1 if lag > 0 else -1)
            for earlier in range(step):
                a, b = past[carrier, 0, earlier], past[carrier, 1, earlier]
                c, d = past[taken, 0, earlier], past[taken, 1, earlier]
                real, imag = real - (a * c + b * d), imag - (b * c - a * d)
            real, imag = real / deviations[step], imag / deviations[step]
            past[carrier, 0, step], past[carrier, 1, step] = real, imag
            unknown[carrier] = max(unknown[carrier] - real * real - imag * imag, 0.0)
    for step in range(count if log_det < limit else 0):
        for later in range(step + 1, count):
            gains[step, 0, later], gains[step, 1, later] = past[order[later], 0, step], past[order[later], 1, step]
    return log_det


@kernel
def _walk(
    block: _Block, rotations: Complex, plan: _Plan, angle: float, width: int, cost: float, least: float, choices: Ints
) -> float:
    """The lower of `least` and the best branch's negative log likelihood, which starts at `cost`.

    If the branch wins, `choices` gets the index of its rotation on each carrier. `angle` moves the profile.
    """
    values, error_var, anchors, anchor_var, offsets = block
    order, gains, deviations = plan
    count, n_roots, n_branches = len(values), len(rotations), 1
    predictions, grown = np.empty((width, 2, count)), np.empty((width, 2, count))  # of each branch, for each step
    costs, offers, surprises = np.empty(width), np.empty(width * n_roots), np.empty((2, width * n_roots))
    history = np.empty((count, width), np.int64)  # each survivor's parent times J, plus its choice
    costs[0], has_pilot = cost, False
    for step in range(count):
        predictions[0, 0, step] = predictions[0, 1, step] = 0.0
        has_pilot |= anchor_var[step] < math.inf
    for step, carrier in enumerate(order):
        advance = complex(math.cos(angle * offsets[carrier]), math.sin(angle * offsets[carrier]))
        # With no pilot at all, the first root is free, and its J choices would fill the beam with copies.
        n_choices, lowest = n_roots if step or has_pilot else 1, math.inf
        for choice in range(n_choices):
            root = values[carrier] * rotations[choice]
            miss, root = root - anchors[carrier], root * advance
            against_pilot = abs2(miss) / (anchor_var[carrier] + error_var[carrier])
            for branch in range(n_branches):
                offer = choice * n_branches + branch
                real = (root.real - predictions[branch, 0, step]) / deviations[step]
                imag = (root.imag - predictions[branch, 1, step]) / deviations[step]
                surprises[0, offer], surprises[1, offer] = real, imag
                offers[offer] = costs[branch] + real * real + imag * imag + against_pilot
                lowest = min(lowest, offers[offer])
        if not lowest < least - TIE:  # costs only rise
            return least
        n_kept = _keep_cheapest(offers, n_choices * n_branches, min(lowest + HOPELESS, least), costs, history[step])
        for branch in range(n_kept):
            offer = history[step, branch]
            choice = offer // n_branches
            parent, surprise = offer - choice * n_branches, complex(surprises[0, offer], surprises[1, offer])
            history[step, branch] = parent * n_roots + choice
            for later in range(np.uint64(step + 1), np.uint64(count)):
                term = surprise * complex(gains[step, 0, later], gains[step, 1, later])
                grown[branch, 0, later] = predictions[parent, 0, later] + term.real
                grown[branch, 1, later] = predictions[parent, 1, later] + term.imag
        predictions, grown, n_branches = grown, predictions, n_kept
    branch = 0
    for step in range(count - 1, -1, -1):
        branch, choices[order[step]] = divmod(history[step, branch], n_roots)
    return float(costs[0])


@kernel
def _keep_cheapest(offers: Real, n_offers: int, limit: float, costs: Real, places: Ints) -> int:
    """Sort the lowest offers up to `limit` into `costs`, with their `places`, while there is room. Returns how many."""
    n_kept = 0
    for place in range(n_offers):
        offer = offers[place]
        if offer <= limit:
            n_kept = min(n_kept + 1, len(costs))
            rank = n_kept - 1
            while rank and costs[rank - 1] > offer:
                costs[rank], places[rank] = costs[rank - 1], places[rank - 1]
                rank -= 1
            costs[rank], places[rank] = offer, place
            if n_kept == len(costs):
                limit = costs[n_kept - 1]
    return n_kept
