"""Phase-directed refinement (Zhou and Giannakis 2001, section III-B)."""

from dataclasses import replace

import numpy as np

from testbed.common.arrays import Complex
from testbed.estimators.finite_alphabet.roots import find_roots, self_noise
from testbed.estimators.least_squares import fit_cells
from testbed.estimators.model import Estimate, Observation
from testbed.estimators.needs import ALPHABET
from testbed.estimators.options import TAPS, Option
from testbed.estimators.projection import project
from testbed.estimators.refiners.tracking import Tracking, tracking_options
from testbed.estimators.registry import estimator

WORSE_THAN_TRAINING = (
    "the fourth power of so few QAM symbols is less accurate than the training alone; add +dd, or use em in place of pd"
)


@estimator(
    "pd",
    source="Zhou and Giannakis 2001, eq. 15",
    refiner=True,
    needs=[ALPHABET],
    options={"steps": Option(2, "repetitions", low=1, high=100), "taps": TAPS, **tracking_options(causal=True)},
)
def phase_directed(
    observation: Observation, start: Estimate, steps: int, taps: int, window: int, every: int, causal: bool
) -> Estimate:
    """Phase directed: take the root of the J-th power nearest the estimate, and project."""

    def update(rows: slice, response: Complex) -> Complex:
        roots, chosen = find_roots(observation, rows), None
        for _ in range(steps):
            before, chosen = chosen, roots.nearest(response)
            if before is not None and (before == chosen).all():
                break
            response = project(observation.waveform, chosen, roots.error_var, taps)
        return response

    estimate = Tracking(window, every, causal).run(observation, start, update)
    return replace(estimate, warning=WORSE_THAN_TRAINING) if _is_training_better(observation, window) else estimate


def _is_training_better(observation: Observation, window: int) -> bool:
    """Of its start pd keeps only the choice of roots, so their self-noise stays, however good the start was."""
    if not (floor := self_noise(observation.layout, window)):
        return False
    rows = slice(observation.waveform.training.symbols)
    values, error_var = fit_cells(observation, observation.known[rows], rows)
    return bool(floor * np.mean(np.abs(values) ** 2) > error_var.mean())
