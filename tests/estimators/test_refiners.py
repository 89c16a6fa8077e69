import numpy as np
import pytest
from guarded_bursts import cross, errors_db, gaussian, known_data_fit, nmse_db, observe, on_carriers, run, sent_grid

from testbed.channel.models import parse_channel
from testbed.estimators.finite_alphabet.roots import find_roots, self_noise
from testbed.estimators.model import Declined
from testbed.estimators.refiners.em import SETTLED, _soft_fit, iterate, soft_fit
from testbed.phy.catalogue import load_waveform
from testbed.phy.constellations import CONSTELLATIONS

WIFI = load_waveform("wifi")
REFINERS = ["pd", "dd", "turbo", "em"]
LONG_CHANNEL = "rayleigh:taps=16,decay=2,unit_gain"


def medians(texts, bursts):
    """Those of the estimators, and last that of the fit to all the data."""
    known = [nmse_db(known_data_fit(observation, sent), truth) for observation, truth, sent in bursts]
    return [*(np.median(errors_db(text, bursts)) for text in texts), np.median(known)]


def moving(rng, rate=12, n_symbols=300, snr_db=25, speed=0.005):
    """The observation and the truth (n_rows, n_used): two paths that turn against each other by `speed` a symbol."""
    layout, sent = sent_grid(WIFI, n_symbols, rng, rate)
    turns = np.exp(1j * speed * np.outer(np.arange(layout.n_rows), [1, -1]))
    truth = turns * [0.9, 0.4] @ WIFI.steering(np.array([2, 5])).T
    noise_var = 10 ** (-snr_db / 10)
    noise = np.sqrt(noise_var) * gaussian(rng, sent.size).reshape(sent.shape)
    return on_carriers(layout, truth * sent + noise, noise_var), truth


def test_the_order_with_qpsk(rng):
    bursts = [cross(WIFI, 200, LONG_CHANNEL, 20, rng, early=0) for _ in range(20)]
    texts = ["ls", *(f"ls-dft:taps=16{tail}" for tail in ("", "+pd", "+em")), "ls-dft+em"]
    ls, projected, pd, em, learnt, known = medians(texts, bursts)
    assert ls == pytest.approx(-23, abs=0.5)  # two symbols
    assert projected == pytest.approx(ls - 10 * np.log10(52 / 16), abs=0.7)
    assert em < pd < -44
    assert em == pytest.approx(projected - 20, abs=1)  # a hundred times the symbols
    assert learnt < min(known + 0.5, -45.5)


def test_with_64_qam_pd_has_a_floor_that_decisions_remove(rng):
    bursts = [cross(WIFI, 200, LONG_CHANNEL, 30, rng, rate=54, early=0) for _ in range(20)]
    projected, pd, dd, em, known = medians([f"ls-dft:taps=16{tail}" for tail in ("", "+pd", "+pd+dd", "+em")], bursts)
    assert (projected, pd) == pytest.approx((-37.5, -30), abs=1.5)
    assert em - 0.5 < dd < -50
    assert em < min(known + 1, -56)


def test_in_strong_noise_slicing_does_worst_and_decoding_best(rng):
    bursts = [cross(WIFI, 200, "hiperlan2-a:unit_gain", 3, rng, rate=6) for _ in range(20)]
    dd, pd, em, turbo, known = medians([f"lmmse+{name}" for name in ("dd", "pd", "em", "turbo")], bursts)
    assert turbo < em < pd < dd - 3
    assert turbo < known + 0.5


def test_the_self_noise_of_16_qam_is_that_of_the_closed_form(rng):
    bursts = [cross(WIFI, 200, "flat", 60, rng, rate=24) for _ in range(10)]
    errors = [np.mean(np.abs(find_roots(each).nearest(truth) / truth - 1) ** 2) for each, truth, _ in bursts]
    # E|s|^8 = 3.1248 and E[s^4] = -0.68, on 48 of 52 carriers and 200 of 201 symbols.
    closed_form = (3.1248 / 0.68**2 - 1) / 16 * 48 / 52 * 200 / 201**2
    assert self_noise(bursts[0][0].layout) == pytest.approx(closed_form)
    assert np.mean(errors) == pytest.approx(closed_form, rel=0.15)


@pytest.mark.parametrize(
    ("rate", "n_symbols", "snr_db", "is_worse"),
    [(24, 2, 33, True), (12, 2, 33, False), (54, 200, 30, True), (24, 200, 20, False)],
)
def test_pd_warns_where_it_worsens_the_training(rate, n_symbols, snr_db, is_worse, rng):
    bursts = [cross(WIFI, n_symbols, LONG_CHANNEL, snr_db, rng, rate=rate) for _ in range(9)]
    start, refined, _ = medians(["ls-dft", "ls-dft+pd"], bursts)
    assert (refined > start) == is_worse
    for observation, *_ in bursts:
        assert ("QAM" in (run("ls-dft+pd", observation).warning or "")) == is_worse
        assert run("ls-dft+pd+dd", observation).warning is None


@pytest.mark.parametrize("constellation", CONSTELLATIONS, ids=lambda constellation: constellation.name)
def test_the_soft_fit_agrees_with_a_sum_over_all_points(constellation, rng):
    points, noise_var, amplitudes = constellation.points, 0.05, np.array([1, 0.5, 2.0])
    response = np.array([1, 0.6j, -0.2 + 0.1j])
    grid = rng.choice(points, (50, 3)) * amplitudes * response + np.sqrt(noise_var) * gaussian(rng, 150).reshape(50, 3)
    grid = grid.astype(np.complex64)
    symbols = amplitudes[:, None] * points
    posterior = np.exp(-(np.abs(grid[..., None] - response[:, None] * symbols) ** 2) / noise_var)
    posterior /= posterior.sum(axis=-1, keepdims=True)
    mean, square = np.sum(posterior * symbols, axis=-1), np.sum(posterior * np.abs(symbols) ** 2, axis=-1)
    plain_step = np.sum(grid * mean.conj(), axis=0) / square.sum(axis=0) - response

    alphabet = np.full(grid.shape, constellation.index, np.int8)
    gains = np.ones(len(grid), np.complex64)
    cells = grid, np.zeros_like(grid), alphabet, gains, amplitudes
    values, error_var, left, _ = _soft_fit(*cells, response, noise_var, np.ones(3))
    # A longer step with a lower weight pulls as hard as the plain one, so both end at the same channel.
    assert (values - response) * left / error_var == pytest.approx(plain_step * square.sum(axis=0), abs=0.01)


@pytest.mark.parametrize(("snr_db", "turn_rad"), [(30, 0), (16, 0), (60, 0.33)])
def test_em_converges_and_stops_only_where_another_step_would_change_nothing(snr_db, turn_rad, rng):
    """A start that is turned so far makes many decisions wrong, and steps that are too long then diverge."""
    observation, truth, _ = cross(WIFI, 30, "flat:unit_gain", snr_db, rng, rate=24)
    start = run("lmmse", observation).response * np.exp(1j * turn_rad)
    response, fit = iterate(observation, slice(None), start)
    again = soft_fit(observation, slice(None), response, fit.noise_var)
    assert np.mean(np.abs(again.values - fit.values) ** 2 / again.error_var) < 3 * SETTLED
    assert nmse_db(response, truth) < -snr_db - 20


@pytest.mark.parametrize("causal", [True, False])
@pytest.mark.parametrize("name", REFINERS)
def test_a_sliding_window_follows_a_moving_channel(name, causal, rng):
    observation, truth = moving(rng)
    estimate = run(f"lmmse+{name}:window=10,every=5,causal={causal}", observation)
    assert nmse_db(run(f"lmmse+{name}", observation).response * np.ones_like(truth), truth) > -10
    # The estimate is 7 symbols old if causal, which alone is an error of -29 dB.
    assert nmse_db(estimate.track.per_row(len(truth)), truth) < (-27 if causal else -36)


@pytest.mark.parametrize("name", REFINERS)
def test_a_running_mean_gains_with_every_update(name, rng):
    observation, truth = moving(rng, snr_db=18, speed=0)
    track = run(f"ls+{name}:every=10,causal", observation).track
    assert track.rows.tolist() == [0, *range(12, 303, 10)]
    assert track.spans.tolist() == [[0, 2], *([0, stop] for stop in range(12, 303, 10))]
    opening, early, late = (nmse_db(track.responses[update], truth[0]) for update in (0, 1, -1))
    assert late + 8 < early < opening - 8


@pytest.mark.parametrize("name", ["pd", "dd", "em"])
def test_a_causal_update_knows_nothing_of_later_symbols(name, rng):
    observation, _ = moving(rng, n_symbols=60)
    cut = observation.grid.copy()
    cut[32:] *= 0.5j
    text = f"ls+{name}:window=20,every=10,causal"
    whole, changed = run(text, observation), run(text, on_carriers(observation.layout, cut, observation.noise_var))
    same = np.all(whole.track.per_row(63) == changed.track.per_row(63), axis=1)
    assert same.tolist() == [True] * 42 + [False] * 21


def test_roots_that_slip_in_the_first_few_symbols_of_qam_do_not_stay(rng):
    for _ in range(5):
        observation, truth, _ = cross(WIFI, 70, "hiperlan2-a:unit_gain", 25, rng, rate=24)
        assert nmse_db(run("ls-dft+pd:window=50,every=2", observation).track.responses[-1], truth) < -22


def test_a_refiner_follows_the_track_of_the_one_before(rng):
    observation, truth = moving(rng, rate=24, snr_db=16)
    first, second = (run(f"lmmse+em:window=16{tail}", observation) for tail in ("", "+turbo:window=16"))
    assert nmse_db(second.track.per_row(303), truth) < nmse_db(first.track.per_row(303), truth) < -28


@pytest.mark.parametrize("name", ["dd", "turbo"])
def test_decisions_refine_a_single_carrier_too(name, rng):
    observation, truth = observe(load_waveform("sc-fde"), 100, np.array([1, 0.5j, -0.3]), 20, rng, lag=3)
    assert nmse_db(run(f"ls+{name}", observation).response, truth) < -44


@pytest.mark.parametrize(
    ("text", "name", "n_symbols", "reason"),
    [
        ("beam+em:every=1", "blind", 1500, "raise every"),
        ("ls+dd:window=2", "sc-fde", 1000, "raise every"),
        ("fading-ls+dd", "fading-pilots", 2, "use the start alone"),
    ],
)
def test_declines_with_a_reason(text, name, n_symbols, reason, rng):
    with pytest.raises(Declined, match=reason):
        run(text, observe(load_waveform(name), n_symbols, np.ones(1), 20, rng)[0])


def test_sparse_pays_for_three_unknowns_a_path(rng):
    bursts = [cross(WIFI, 50, "paths:delays_ns=0/115/330,powers_db=0/-2/-4,unit_gain", 20, rng) for _ in range(20)]
    sparse, em = (np.mean(10 ** (errors_db(f"lmmse+{name}", bursts) / 10)) for name in ("sparse", "em"))
    # Three complex gains and three real delays, from 53 symbols on 52 carriers.
    assert 10 * np.log10(sparse) == pytest.approx(-20 + 10 * np.log10(4.5 / 53 / 52), abs=1)
    assert em > 2 * sparse


def test_sparse_loses_nothing_on_many_paths(rng):
    bursts = [cross(WIFI, 50, "hiperlan2-b:unit_gain", 20, rng) for _ in range(8)]
    assert np.mean(errors_db("lmmse+sparse", bursts) - errors_db("lmmse+em", bursts)) < 0.3


def test_em_comes_within_a_decibel_of_a_filter_that_knows_the_data_and_the_profile(rng):
    paths = parse_channel("hiperlan2-a")
    steering = WIFI.steering(3 + paths.delays_s(20e6) * 20e6) * np.sqrt(paths.mean_powers())
    covariance, (layout, sent) = steering @ steering.conj().T, sent_grid(WIFI, 20, rng, 12)
    genie = covariance @ np.linalg.inv(covariance + 1e-3 / len(sent) * np.eye(52))
    losses = []
    for _ in range(150):
        truth = steering @ gaussian(rng, steering.shape[1])
        received = truth * sent + 1e-3**0.5 * gaussian(rng, sent.size).reshape(sent.shape)
        response = run("lmmse+em", on_carriers(layout, received, 1e-3)).response
        losses.append(nmse_db(response, truth) - nmse_db(genie @ np.mean(received / sent, axis=0), truth))
    assert 0 < np.mean(losses) < 0.9
