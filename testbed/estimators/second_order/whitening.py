"""Pre-whitening, without which coloured noise turns the noise space (Zhou and Giannakis 2001, section III-C1).

The noise is taken to have passed through one pole, so that one number describes it: its colour, the correlation of
neighbouring samples.

That correlation is taken to be real, so the noise's spectrum must be symmetric.
"""

import numpy as np

from testbed.common.arrays import Complex, Real

MOST_COLOUR = 0.99
FIRST_TRIES = np.array([-MOST_COLOUR, -0.9, -0.7, -0.4, 0, 0.4, 0.7, 0.9, MOST_COLOUR])


def whitener(colour: float, size: int) -> Real:
    """W (size, size) such that W n is white, at the power of n."""
    matrix: Real = (np.eye(size) - colour * np.eye(size, k=-1)) / np.sqrt(1 - colour**2)
    matrix[0, 0] = 1
    return matrix


def learn_colour(covariance: Complex, n_noise: int) -> float:
    """The likeliest colour: the one that makes the `n_noise` weakest eigenvalues most nearly equal."""
    from scipy.optimize import minimize_scalar

    def inequality(colour: float) -> float:
        matrix = whitener(colour, len(covariance))
        values = np.linalg.eigvalsh(matrix @ covariance @ matrix.T)
        weakest = np.maximum(values[:n_noise], 1e-13 * values[-1])
        return float(np.log(weakest.mean()) - np.log(weakest).mean())

    best = int(np.argmin([inequality(colour) for colour in FIRST_TRIES[1:-1]]))  # there may be several minima
    return float(minimize_scalar(inequality, bounds=FIRST_TRIES[[best, best + 2]], options={"xatol": 0.01}).x)
