"""Refinement that takes decided symbols as training: sliced ones (`dd`), or decoded and re-encoded ones (`turbo`)."""

import numpy as np

from testbed.common.arrays import Complex
from testbed.estimators.least_squares import fit_cells
from testbed.estimators.model import Estimate, Observation, equalise_with
from testbed.estimators.needs import CODE
from testbed.estimators.options import TAPS, Option
from testbed.estimators.projection import denoise, project
from testbed.estimators.refiners.em import em
from testbed.estimators.refiners.tracking import Tracking, tracking_options
from testbed.estimators.registry import estimator
from testbed.phy.constellations import nearest_points
from testbed.phy.frames import read_frame
from testbed.phy.modulation import fill_grid


@estimator(
    "dd",
    source="Zhou and Giannakis 2001, section III-B",
    refiner=True,
    options={"steps": Option(2, "repetitions", low=1, high=100), "taps": TAPS, **tracking_options(causal=True)},
)
def decision_directed(
    observation: Observation, start: Estimate, steps: int, taps: int, window: int, every: int, causal: bool
) -> Estimate:
    """Decision directed: slice the symbols, take them as training, and project."""

    def update(rows: slice, response: Complex) -> Complex:
        for _ in range(steps):
            fit = fit_cells(observation, _decide(observation, rows, response), rows)
            response = project(observation.waveform, *fit, taps)
        return response

    is_spread = observation.waveform.spreading != "none"
    return Tracking(window, every, causal).run(observation, start, update, reads_all=is_spread)


def _decide(observation: Observation, rows: slice, response: Complex) -> Complex:
    """What these rows most likely sent, with the known cells as they are."""
    layout, waveform = observation.layout, observation.waveform
    if waveform.spreading != "none":
        values = equalise_with(observation, Estimate(response)).values
        return fill_grid(layout, nearest_points(values, layout.data.alphabet))[rows]
    sizes = waveform.amplitudes.astype(np.float32) * (layout.gains[rows, None] if waveform.has_gains else 1)
    alphabet, gains = layout.alphabet[rows], response * sizes
    inverse = np.divide(1, gains, out=np.zeros_like(gains), where=gains != 0)
    values = (observation.grid[rows] * inverse).astype(np.complex64)
    points = nearest_points(values.ravel(), np.maximum(alphabet, 0).view(np.uint8).ravel()).reshape(values.shape)
    return np.where(alphabet >= 0, points * sizes, layout.known[rows])


@estimator(
    "turbo",
    source="The clustered-subcarriers paper, section 4",
    refiner=True,
    needs=[CODE],
    options={"rounds": Option(2, "decodings", low=1, high=100), "taps": TAPS, **tracking_options(causal=False)},
)
def turbo(
    observation: Observation, start: Estimate, rounds: int, taps: int, window: int, every: int, causal: bool
) -> Estimate:
    """Decode, encode again, and take the result as training."""
    layout, estimate, bits = observation.layout, start, None
    if not layout.length:  # a header alone has no codeword of data
        return start
    if window and start.track is None:
        # The codeword spans the burst, so the first decoding already needs a channel that moves.
        follow = em if layout.waveform.spreading == "none" else decision_directed
        estimate = follow(observation, start, steps=2, taps=taps, window=window, every=every, causal=causal)

    def update(rows: slice, _: Complex) -> Complex:
        return denoise(layout.waveform, *fit_cells(observation, sent[rows], rows), taps)

    for _ in range(rounds):
        frame = read_frame(layout, equalise_with(observation, estimate))
        if bits is not None and np.array_equal(bits, frame.bits):
            break
        bits, sent = frame.bits, fill_grid(layout, frame.points)
        estimate = Tracking(window, every, causal).run(observation, start, update)
    return estimate
