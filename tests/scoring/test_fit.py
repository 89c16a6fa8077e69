"""The parts of the score, against plain NumPy and closed forms."""

import numpy as np
import pytest

from testbed.channel.air import Air, AirStream
from testbed.estimators.model import Declined, Estimate, Observation, Track
from testbed.estimators.score import SyncErrors
from testbed.phy.catalogue import load_waveform
from testbed.phy.layout import layout_for
from testbed.phy.pattern import pattern_bits
from testbed.receiver.results.sent import Sent
from testbed.receiver.tracking.products import products_of
from testbed.scoring.polynomials import evaluate_grid, fit_polynomials, most_orders, orthonormal_basis, project
from testbed.scoring.scorer import BurstScorer
from testbed.scoring.sync_errors import remove_offsets, row_times, with_sync_errors, without_sync_errors

WIFI = load_waveform("wifi")
LAYOUT = layout_for(WIFI, WIFI.mode(54), 1500)
SENT = Sent(LAYOUT, pattern_bits(LAYOUT, 0, 0))
TIMES, SHARES = row_times(LAYOUT), np.full(LAYOUT.n_rows, 1 / LAYOUT.n_rows)


def gaussian(rng, shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def observed(rng, channel, noise_var=1e-4):
    grid = channel * SENT.grid + np.sqrt(noise_var) * gaussian(rng, SENT.grid.shape)
    return Observation(LAYOUT, grid.astype(np.complex64), noise_var, None)


@pytest.mark.parametrize("n_orders", [1, 3, most_orders(LAYOUT.n_rows)])
def test_the_polynomial_fit_is_weighted_least_squares(rng, n_orders):
    received = gaussian(rng, SENT.grid.shape)
    products = products_of(received.astype(np.complex64), SENT.grid, np.arange(52), 1.0)
    basis, leverage = orthonormal_basis(products[2], TIMES, SHARES, n_orders)
    coefficients, left = project(products, basis)
    powers = np.polynomial.legendre.legvander(TIMES / TIMES[-1], n_orders - 1)
    for carrier in (0, 5, 30):
        design = SENT.grid[:, carrier, None] * powers
        weights, (residual,), *_ = np.linalg.lstsq(design, received[:, carrier])
        assert coefficients[:, carrier] @ basis[:, carrier] == pytest.approx(powers @ weights, abs=5e-3)
        assert np.sum(left[:, carrier] ** 2 / products[2, carrier]) == pytest.approx(residual, rel=1e-3)
        covariance = powers @ np.linalg.inv(design.conj().T @ design) @ powers.T
        assert leverage[:, carrier].sum() == pytest.approx(covariance.diagonal().real.mean(), rel=1e-2)


def test_carriers_that_are_empty_for_all_or_most_of_the_burst_spoil_nothing(rng):
    sent = SENT.grid.copy()
    sent[:, 0] = sent[2:, 1] = 0
    received = (sent + 0.01 * gaussian(rng, sent.shape)).astype(np.complex64)
    fit = fit_polynomials(products_of(received, sent, np.arange(52), 0.01), TIMES, SHARES)
    channel = 0.01 * evaluate_grid(fit.basis, fit.coefficients)
    assert not fit.is_time_varying and not channel[:, 0].any() and np.abs(channel[:, 1:] - 1).max() < 0.03


def test_sync_errors_are_put_in_and_taken_out_as_their_equation_says(rng):
    channel, errors = gaussian(rng, (1, 52)), SyncErrors(3e-4, -8e-5, rng.normal(size=len(TIMES)))
    theta = np.outer(TIMES, 3e-4 - 8e-5 * WIFI.omegas) + errors.common_phase_rad[:, None]
    assert with_sync_errors(channel, errors, LAYOUT) == pytest.approx(channel * np.exp(1j * theta), abs=1e-5)
    assert without_sync_errors(channel, errors, LAYOUT) == pytest.approx(channel * np.exp(-1j * theta), abs=1e-5)


def test_a_residual_cfo_and_sfo_are_found_and_taken_out(rng):
    channel, cfo, sfo = gaussian(rng, (1, 52)), 0.8 / TIMES[-1], 0.2 / TIMES[-1]
    received = (channel * np.exp(1j * np.outer(TIMES, cfo + sfo * WIFI.omegas)) * SENT.grid).astype(np.complex64)
    steady, *found = remove_offsets(products_of(received, SENT.grid, np.arange(52), 1.0), WIFI.omegas, TIMES)
    assert found == pytest.approx([cfo, sfo], abs=3e-8)
    assert np.transpose(steady[0] + 1j * steady[1]) == pytest.approx(channel * np.abs(SENT.grid) ** 2, abs=1e-3)


def test_a_residual_cfo_is_nobodys_error_and_a_wrong_phase_is(rng):
    channel = WIFI.steering([1, 4]) @ [1, 0.5j]
    rotating = channel * np.exp(1j * np.outer(TIMES / TIMES[-1], 0.3 + 0.005 * WIFI.carriers))
    scorer, rows = BurstScorer(observed(rng, rotating), SENT), np.arange(LAYOUT.n_rows)
    follower = Estimate(channel, Track(rows, np.c_[rows, rows + 1], rotating))
    assert scorer.score(Estimate(channel)).nmse_db < -58 > scorer.score(follower).nmse_db
    assert scorer.score(Estimate(channel * np.exp(0.1j))).nmse_db == pytest.approx(-20, abs=0.1)


@pytest.mark.parametrize(("followed", "missed"), [(0, 0), (0.5, 0), (1, 0), (2, 1), (-1, 1)])
def test_a_tracker_may_follow_any_part_of_a_residual_cfo_but_a_drift_of_its_own_counts(rng, followed, missed):
    channel, rows, radians = WIFI.steering([1, 4]) @ [1, 0.5j], np.arange(LAYOUT.n_rows), 0.1 * TIMES / TIMES[-1]
    scorer = BurstScorer(observed(rng, channel * np.exp(1j * radians)[:, None]), SENT)
    track = Track(rows, np.c_[rows, rows + 1], channel * np.exp(1j * followed * radians)[:, None])
    wanted = missed * np.mean(radians[~LAYOUT.is_training] ** 2)
    assert 10 ** (scorer.score(Estimate(channel, track)).nmse_db / 10) == pytest.approx(wanted, rel=0.03, abs=3e-6)


def test_an_estimator_that_declines_the_second_run_is_not_flattered(rng):
    observation = observed(rng, 1)

    def only_once(given):
        if given is not observation:
            raise Declined("not again")
        return Estimate(np.ones(52, complex))

    score = BurstScorer(observation, SENT).run(only_once)
    assert score.unbiased_nmse > 5 * score.deviation


def test_a_tracker_is_scored_on_the_symbols_that_it_serves(rng):
    """It knows the channel exactly, ten symbols late."""
    echoes = 0.1 * np.exp(1j * np.outer(np.arange(-10, LAYOUT.n_rows), [0.02, -0.02]))
    channel, rows = 1 + echoes @ WIFI.steering([5, 11]).T, np.arange(LAYOUT.n_rows)
    late = Estimate(channel[0], Track(rows, np.c_[rows, rows + 1], channel[:-10]))
    score = BurstScorer(observed(rng, channel[10:]), SENT).score(late)
    wanted_db = 10 * np.log10(0.02 * abs(1 - np.exp(0.2j)) ** 2 / 1.02)
    assert score.nmse_db == pytest.approx(wanted_db, abs=0.3)
    assert score.trace_nmse_db == pytest.approx(np.full(len(rows), wanted_db), abs=1.5)


def test_an_estimator_that_knows_more_than_the_reference_is_not_held_to_its_floor(rng):
    """One unknown gain, fitted to the sent data."""
    channel, scores = gaussian(rng, 52), []
    expected = channel * SENT.grid

    def genie(observation):
        return Estimate(channel * np.vdot(expected, observation.grid) / np.vdot(expected, expected))

    for start in range(600):
        scores.append(BurstScorer(observed(rng, channel), SENT, start=start).run(genie))
    true = 1e-4 / np.vdot(expected, expected).real
    assert np.mean([score.unbiased_nmse for score in scores]) == pytest.approx(true, abs=1.5 * true)
    assert min(score.nmse_db for score in scores) > 10 * np.log10(30 * true)
    assert 0.7 < np.std([score.unbiased_nmse for score in scores]) / scores[0].deviation < 1.1


@pytest.mark.parametrize("doppler_hz", [50, 5e3, 2e5])
def test_the_stored_truth_is_the_channel_between_its_knots_too(doppler_hz):
    stream, instants = AirStream(Air("hiperlan2-a", doppler_hz=doppler_hz), 20e6), np.linspace(0, 5000, 333)
    error = stream.truth(100, 5000).taps_at(instants) - stream.multipath.taps(100 + instants)
    assert np.sum(np.abs(error) ** 2, axis=1).max() < 1e-9


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("size", [0, 1e30, 1e100])
def test_an_absurd_estimate_gets_a_finite_bad_score(rng, size):
    score = BurstScorer(observed(rng, 1), SENT).run(lambda _: Estimate(np.full(52, size, complex)))
    assert -0.1 < score.nmse_db <= 300 and 0.99 < score.unbiased_nmse < 1e100


@pytest.mark.parametrize(("noise_var", "stated_var", "most_db"), [(1e-5, 1e-5, -70), (0, 1e-30, -90)])
def test_common_phase_error_is_nobodys_error_even_with_qam_and_hardly_any_noise(rng, noise_var, stated_var, most_db):
    layout = layout_for(WIFI, WIFI.mode(54), 1500)
    sent, times = Sent(layout, pattern_bits(layout, 0, 0)), row_times(layout)
    channel = WIFI.steering([1, 4]) @ [1, 0.5j]
    for _ in range(10):
        phases = 0.05 * rng.normal(size=len(times))
        grid = channel * sent.grid * np.exp(1j * phases)[:, None] + np.sqrt(noise_var) * gaussian(rng, sent.grid.shape)
        scorer = BurstScorer(Observation(layout, grid.astype(np.complex64), stated_var, None), sent)
        # Only the mean of the phases belongs to the channel.
        phase = np.angle(np.vdot(channel, scorer.reference.response))
        assert abs(phase - phases.mean()) < 0.005
        assert scorer.score(Estimate(channel * np.exp(1j * phase))).nmse_db < most_db
