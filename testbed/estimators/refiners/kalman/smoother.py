"""The estimator `kalman`.

Kalman filters for several Doppler spreads run through the burst, and decide each symbol softly as they reach it. The
likeliest one's decisions start an EM: learn the delay profile and the Doppler spread, smooth, and decide again.
A channel that stands still has fewer unknowns, and if that makes it as likely, the result is that of `em`.
A receiver leaves a little carrier and clock offset behind, so that result may also have a phase ramp.

In a deep fade it can slip, and then follows a wrong root on some carriers to the end of the burst. It has no model of
phase noise, which it takes for a faster channel. On a few distinct paths it stays about 4 dB from the genie.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from testbed.common.arrays import Complex, Real
from testbed.estimators.delay_profiles import flat
from testbed.estimators.model import Estimate, Observation, Track
from testbed.estimators.needs import ALPHABET
from testbed.estimators.options import Option
from testbed.estimators.refiners.em import iterate
from testbed.estimators.refiners.kalman.decisions import BlockCells, follow, measure
from testbed.estimators.refiners.kalman.delays import Components, delay_grid, learn_covariance, split
from testbed.estimators.refiners.kalman.motion import make_filter, smooth_rows, window_length
from testbed.estimators.refiners.tracking import check_has_no_gain
from testbed.estimators.registry import estimator

FIRST_DOPPLERS = (0.002, 0.008, 0.03, 0.1, 0.3)  # in radians per symbol, as are all here
FASTEST = 1.0
DOPPLER_STEP = 1.4
LEAST_GAIN = 0.3  # nepers, of such a step
LEARNING_STEPS = 3  # the later steps keep the profile and the Doppler spread
UNSEEN_PATHS = 1e-3  # of the channel's power: paths that are in a fade as the burst opens
MOTION_PENALTY = 3.0  # nepers by which a moving channel must be likelier than a still one
RAMP_PENALTY = 6.0  # the same for a still channel with a phase ramp
SETTLED = 1e-3  # stop when a step moves the estimate by less than this part of the noise
MAX_SNR = 1e8  # beyond it the covariances are lost in rounding
FEWEST_ROWS = 3  # a shorter burst cannot show that its channel moves
BLOCK = 64  # a wider band is followed in overlapping blocks of this many carriers


class _Fit(NamedTuple):
    responses: Complex  # (n_rows, n_carriers)
    reach: int  # the rows on each side of its own that a response chiefly rests on
    evidence: float  # the log likelihood of the burst under the model, whatever the channel
    noise_var: float


@estimator(
    "kalman",
    source="Ours",
    refiner=True,
    needs=[ALPHABET],
    options={"steps": Option(6, "most repetitions of deciding and smoothing", low=1, high=100)},
)
def kalman(observation: Observation, start: Estimate, steps: int) -> Estimate:
    """A smoother over time and delay that learns how fast the channel moves, and so needs no window."""
    check_has_no_gain(start)
    n_rows, n_used = observation.grid.shape
    still, _ = iterate(observation, slice(None), start.response)
    if n_rows < FEWEST_ROWS:
        return Estimate(still)
    responses: Complex = np.zeros((n_rows, n_used), complex)
    total, reaches = np.zeros(n_used), []
    spare, energies, sizes = max(n_used - BLOCK, 0), observation.layout.energies, observation.layout.data_sizes
    for first in [*range(0, spare, BLOCK * 3 // 4), spare]:
        part = slice(first, first + BLOCK)
        moving = _Block(observation, part, energies[:, part], sizes[:, part]).moving_channel(start, still[part], steps)
        share = np.hanning(len(still[part]) + 2)[1:-1]
        responses[:, part] += share * (still[part] if moving is None else moving.responses)
        total[part] += share
        reaches += [] if moving is None else [moving.reach]
    if not reaches:
        return Estimate(still)
    rows = np.flatnonzero(~observation.layout.is_training)
    responses /= total
    spans = np.clip(np.c_[rows - min(reaches), rows + min(reaches) + 1], 0, n_rows)
    track = Track(rows, spans, responses[rows])
    return Estimate(track.responses.mean(axis=0), track)


class _Block:
    """Some neighbouring carriers of a burst.

    The filters take a cell's energy as its row's weight times its carrier's mean, which keeps the components apart.
    The steps of EM correct for the energy that was really sent.
    """

    def __init__(self, observation: Observation, part: slice, energies: Real, sizes: Complex) -> None:
        layout, waveform = observation.layout, observation.waveform
        self._part, self._carriers, self._waveform = part, waveform.carriers[part], waveform
        self._times = layout.starts / waveform.symbol_samples
        self._energies = energies.mean(axis=0) + 1e-12
        self._weights = np.mean(energies / self._energies, axis=1)
        self._n_cells = np.count_nonzero(energies)
        assumed = np.outer(self._weights, self._energies)
        self._cells = BlockCells(
            observation.grid[:, part].astype(complex),
            layout.alphabet[:, part].copy(),
            (layout.known[:, part] + sizes).astype(complex),
            np.divide(1, assumed, out=np.zeros_like(assumed), where=assumed > 0),
        )
        self._least_noise_var = float(np.mean(np.abs(self._cells.grid) ** 2)) / MAX_SNR
        self._noise_var = max(observation.noise_var, self._least_noise_var)
        self._noise_shape = observation.coloured(np.ones(waveform.n_used))[part]
        self._delays = delay_grid(waveform, self._carriers)

    def moving_channel(self, start: Estimate, still: Complex, steps: int) -> _Fit | None:
        """None if the channel `still` (n_carriers,) explains the burst as well."""
        n_rows = len(self._times)
        if not self._n_cells or not self._least_noise_var:
            return None
        tracked = None
        if track := start.track:
            tracked = replace(track, responses=track.responses[:, self._part].astype(complex)).per_row(n_rows)
        responses, doppler = self._first_pass(
            start.response[self._part].astype(complex) if tracked is None else tracked[0]
        )
        starts = [responses] if tracked is None else [responses, tracked]
        best = max((self._iterate(each, doppler, steps) for each in starts), key=lambda fit: fit.evidence)
        held = np.tile(still, (n_rows, 1))
        at_rest = self._iterate(held, 0.0, 1)
        ramped, gain = self._with_ramps(held, at_rest.noise_var)
        if best.evidence > at_rest.evidence + max(gain - RAMP_PENALTY, 0) + MOTION_PENALTY:
            return best
        return at_rest._replace(responses=ramped) if gain > RAMP_PENALTY else None

    def _with_ramps(self, held: Complex, noise_var: float) -> tuple[Complex, float]:
        """`held` (n_rows, n_carriers) with ramps of phase and delay, and the log likelihood that those add."""
        measured = np.empty_like(held)
        before = self._measure(held, noise_var, measured)[0]
        times = self._times - np.average(self._times, weights=self._weights)
        weights = self._energies / self._noise_shape * np.abs(held[0]) ** 2
        # Small phases are linear, so each carrier's rate is a regression on time, and the rates lie on a line.
        phases_rad = np.divide(measured, held, out=np.zeros_like(held), where=held != 0).imag
        rates = (self._weights * times) @ phases_rad / max(self._weights @ times**2, 1e-9)
        line = np.c_[np.ones(len(rates)), self._carriers]
        offsets = np.linalg.lstsq(line * np.sqrt(weights)[:, None], rates * np.sqrt(weights))[0]
        ramped = held * np.exp(1j * np.outer(times, line @ offsets))
        return ramped, self._measure(ramped, noise_var, measured)[0] - before

    def _first_pass(self, opening: Complex) -> tuple[Complex, float]:
        """The smoothed responses from the likeliest filter's decisions, and its Doppler spread."""
        noise_vars, guard = self._noise_var * self._noise_shape, self._waveform.guard
        precision, omega = self._energies / noise_vars, 2 * np.pi * self._carriers / self._waveform.fft_size
        covariance = learn_covariance(self._delays, opening[None], precision)
        covariance += UNSEEN_PATHS * covariance[0, 0] * flat(omega[:, None] - omega, 0, guard)
        components, tries = split(covariance, precision, len(self._times)), []
        for doppler in FIRST_DOPPLERS:
            measured = np.empty_like(self._cells.grid)
            forward = make_filter(doppler, self._times, self._weights, components.powers)
            tries.append((follow(self._cells, forward, components, opening, noise_vars, measured), doppler, measured))
        _, doppler, measured = max(tries, key=lambda attempt: attempt[0])
        return self._smooth(measured @ components.analysis.T, components, doppler)[0] @ components.synthesis.T, doppler

    def _iterate(self, responses: Complex, doppler: float, steps: int) -> _Fit:
        """EM from these responses (n_rows, n_carriers). A `doppler` of 0 stays so."""
        measured = np.empty_like(responses)
        noise_var = self._measure(responses, self._noise_var, measured)[1]
        for step in range(steps):
            precision = self._energies / (noise_var * self._noise_shape)
            if step < LEARNING_STEPS:
                covariance = learn_covariance(self._delays, *self._snapshots(measured, precision, doppler))
            components = split(covariance, precision, len(self._times))
            values = measured @ components.analysis.T
            if step < LEARNING_STEPS and doppler:
                doppler = self._likeliest_doppler(values, components, doppler)
            smoothed, likelihood = self._smooth(values, components, doppler)
            # Laplace's approximation: what the model's freedom costs is the likelihood without the misfit.
            cost = -likelihood - float(self._weights @ np.sum(np.abs(values - smoothed) ** 2, axis=1))
            before, responses = responses, smoothed @ components.synthesis.T
            likelihood, noise_var = self._measure(responses, noise_var, measured)
            if step and np.mean(self._weights @ np.abs(responses - before) ** 2 * precision) < SETTLED * len(values):
                break
        reach = min(window_length(doppler, components.powers.max(initial=1.0)) / 2, len(self._times))
        return _Fit(responses, int(reach), likelihood - cost, noise_var)

    def _measure(self, responses: Complex, noise_var: float, measured: Complex) -> tuple[float, float]:
        """Fill in `measured`. Returns the cells' log likelihood, and the noise that they are left with."""
        likelihood, misfit = measure(self._cells, responses, noise_var * self._noise_shape, measured)
        return likelihood, max(noise_var * misfit / self._n_cells, self._least_noise_var)

    def _snapshots(self, measured: Complex, precision: Real, doppler: float) -> tuple[Complex, Real]:
        """Means over runs of rows within which the channel hardly moves, and their precision."""
        n_rows = len(measured)
        count = min(math.ceil(n_rows * doppler / 1.5) + 1, n_rows) if doppler else 1
        firsts = np.arange(count) * n_rows // count
        weights = np.add.reduceat(self._weights, firsts)
        sums = np.add.reduceat(measured * self._weights[:, None], firsts)[weights > 0]
        weights = weights[weights > 0]
        return sums / np.sqrt(weights * weights.mean())[:, None], precision * weights.mean()

    def _smooth(self, values: Complex, components: Components, doppler: float) -> tuple[Complex, float]:
        return smooth_rows(make_filter(doppler, self._times, self._weights, components.powers), values)

    def _likeliest_doppler(self, values: Complex, components: Components, doppler: float) -> float:
        """Uphill from `doppler`. It stops where a step gains next to nothing, as it does towards a still channel."""
        best, origin = self._smooth(values, components, doppler)[1], doppler
        for factor in (1 / DOPPLER_STEP, DOPPLER_STEP):
            while doppler * factor < FASTEST:
                there = self._smooth(values, components, doppler * factor)[1]
                if not there > best + LEAST_GAIN:
                    break
                best, doppler = there, doppler * factor
            if doppler != origin:
                break
        return doppler
