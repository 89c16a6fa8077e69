"""Deterministic methods: the guard leaves directions in a stack of symbols that no data can reach.

The channel is the one that keeps the signal out of them (Muquet, de Courville and Duhamel, IEEE Trans. Signal
Processing 50(7), 2002; Zhuang, Ding and Swindlehurst, ICASSP 2000, section 3.4; Zhou and Giannakis, IEEE Trans.
Commun. 49(8), 2001, section V). The data need not be white, only varied enough.

The code follows the form of Zhuang and others. Of Muquet's paper we have read only the abstract.
"""

from functools import lru_cache

import numpy as np

from testbed.common.arrays import Complex
from testbed.estimators.least_squares import at_pilots
from testbed.estimators.model import Declined, Estimate, Observation
from testbed.estimators.needs import CYCLIC_PREFIX, PILOT_CARRIERS, ZERO_PADDING, Need
from testbed.estimators.options import TAPS, Option
from testbed.estimators.registry import estimator
from testbed.estimators.second_order.stacks import (
    data_samples,
    from_taps,
    mean_product,
    sent_covariance,
    stack_rows,
    supports,
    tap_form,
)
from testbed.estimators.second_order.whitening import MOST_COLOUR, learn_colour, whitener
from testbed.phy.layout import Layout

MAX_STACK = 1280  # samples; the work grows with their cube
GUARD_PRICE = 0.25  # by how much a guard's worth of taps must lower the leakage's logarithm to be kept

WHITENING = {
    "colour": Option(
        0.0, "pre-whiten for noise whose neighbouring samples correlate so", low=-MOST_COLOUR, high=MOST_COLOUR
    ),
    "whiten": Option(False, "ours: learn that correlation from the burst, unless colour gives it"),
}
PAIRS = [
    Need("two symbols per used carrier"),
    Need(
        f"at most {MAX_STACK // 2} samples in a symbol",
        lambda burst: burst.waveform.symbol_samples <= MAX_STACK // 2,
        "use cp-corr-subspace",
    ),
]
SINGLES = [
    Need("a symbol per used carrier"),
    Need(
        f"at most {MAX_STACK} samples in a symbol", lambda burst: burst.waveform.symbol_samples <= MAX_STACK, "use beam"
    ),
]


@estimator(
    "cp-subspace",
    source="Muquet, de Courville and Duhamel 2002, in the form of Zhuang and others 2000, section 3.4",
    blind=True,
    needs=[CYCLIC_PREFIX, *PAIRS],
    options={"taps": TAPS, **WHITENING},
)
def cp_subspace(observation: Observation, taps: int, colour: float, whiten: bool) -> Estimate:
    """The taps that keep pairs of symbols out of their noise space."""
    return _least_leaking(observation, taps, colour, whiten)


@estimator(
    "cp-subspace-pilot",
    source="Zhou and Giannakis 2001, section V",
    blind=True,
    needs=[CYCLIC_PREFIX, PILOT_CARRIERS, *PAIRS],
    options={
        "taps": TAPS,
        "beta": Option(1.0, "weight of the misfit on the pilots", low=1e-9, high=1e9),
        "debias": Option(False, "ours: take out the cost's floor, which pulls the taps towards zero"),
        **WHITENING,
    },
)
def cp_subspace_pilot(
    observation: Observation, taps: int, beta: float, debias: bool, colour: float, whiten: bool
) -> Estimate:
    """The cost of cp-subspace plus the squared misfit on the pilots."""
    first_delay, leakage = leakage_form(observation.layout, data_samples(observation), taps, colour, whiten)
    if debias:
        leakage = leakage - np.linalg.eigvalsh(leakage)[0] * np.eye(len(leakage))
    values, error_var = at_pilots(observation)
    seen = np.isfinite(error_var)
    steering = observation.waveform.steering(first_delay + np.arange(len(leakage)))
    weighted = beta * steering[seen].conj().T
    return Estimate(steering @ np.linalg.lstsq(leakage + weighted @ steering[seen], weighted @ values[seen])[0])


@estimator(
    "zp-subspace",
    source="Zhou and Giannakis 2001, section III-C",
    blind=True,
    needs=[ZERO_PADDING, *SINGLES],
    options={"taps": TAPS, **WHITENING},
)
def zp_subspace(observation: Observation, taps: int, colour: float, whiten: bool) -> Estimate:
    """The taps that keep single zero-padded symbols out of their noise space."""
    longest = observation.waveform.guard + 1
    if taps > longest:
        raise Declined(f"{taps} taps would reach past the padding; give taps={longest} or fewer")
    return _least_leaking(observation, taps, colour, whiten)


def _least_leaking(observation: Observation, taps: int, colour: float, whiten: bool) -> Estimate:
    samples = data_samples(observation)
    first_delay, leakage = leakage_form(observation.layout, samples, taps, colour, whiten)
    return from_taps(observation, np.linalg.eigh(leakage)[1][:, 0], first_delay)


def leakage_form(
    layout: Layout, samples: Complex, taps: int, colour: float = 0.0, whiten: bool = False
) -> tuple[int, Complex]:
    """The first delay, and Q (n_taps, n_taps) such that hᴴ Q h is the power that h would put into the noise space.

    Without `taps`, the support is the one whose best taps leak the least share of their output, for their number.
    """
    guard = layout.waveform.guard
    covariance, n_noise, sent = _stack(layout, samples, taps or guard + 1)
    whitening = whitener(colour or (learn_colour(covariance, n_noise) if whiten else 0.0), len(covariance))
    noise_space = whitening.T @ np.linalg.eigh(whitening @ covariance @ whitening.T)[1][:, :n_noise]
    leakage = tap_form(noise_space @ noise_space.conj().T, sent)
    if taps:
        return 0, leakage
    output = tap_form(whitening.T @ whitening + 0j, sent)

    def cost(support: slice) -> float:
        values, vectors = np.linalg.eigh(leakage[support, support])
        share = values[0] / np.vdot(vectors[:, 0], output[support, support] @ vectors[:, 0]).real
        return float(np.log(max(share, 1e-13))) + GUARD_PRICE * len(values) / guard

    best = min(supports(guard, 17 if guard <= 64 else 6), key=cost)
    return best.start, leakage[best, best]


def _stack(layout: Layout, samples: Complex, n_taps: int) -> tuple[Complex, int, Complex]:
    """A stack's covariance (n, n), the size of its noise space, and the covariance of n + n_taps - 1 sent samples."""
    waveform = layout.waveform
    guard, size = waveform.guard, waveform.symbol_samples
    if waveform.guard_type == "zp":
        heard = range(size)
    else:
        # What echoes of earlier symbols reach is left out. That uses up a symbol's redundancy for each guard.
        spent = max(-(-(n_taps - 1) // guard), 1)
        heard = range(spent * guard, (spent + 1) * size)
    if len(heard) > MAX_STACK or n_taps > waveform.fft_size:
        raise Declined(f"{n_taps} taps need too large a stack of symbols; give fewer")
    # Before a zero-padded symbol lies the padding of the last, even if that one is training.
    span = range(max(heard.start - n_taps + 1, 0), heard.stop)
    rows = stack_rows(layout, span)
    depth = heard.stop // size
    # The exact rank is slow to find, and a burst that is too short for the data carriers alone does not need it.
    rank = depth * (waveform.n_used - max(len(waveform.pilots.places) - 1, 0))
    if len(rows) >= rank:
        rank = _rank(layout, range(heard.stop))
    if len(rows) < rank:
        held = len(rows) + depth - 1 if len(rows) else f"no {depth} together"
        raise Declined(f"needs {rank + depth - 1} data symbols in a row, and the burst has {held}; send a longer one")
    if rank >= len(heard):
        raise Declined("the waveform's guard leaves no direction free of signal; use a longer guard")
    sent = np.pad(sent_covariance(layout, span), (len(heard) + n_taps - 1 - len(span), 0))
    return mean_product(samples, rows, heard, heard), len(heard) - rank, sent


@lru_cache(8)
def _rank(layout: Layout, span: range) -> int:
    """The dimensions of the signal space: one per symbol for each data carrier, and those that the pilots fill."""
    return int(np.linalg.matrix_rank(sent_covariance(layout, span), rtol=1e-10, hermitian=True))
