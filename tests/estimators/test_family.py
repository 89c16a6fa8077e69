"""What holds for every registered estimator. A new one fails here until CASES says where it is at home."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from guarded_bursts import gaussian, hear, nmse_db, observe, run, send

from testbed.estimators.builtin import MODULES
from testbed.estimators.model import Declined, Observation
from testbed.estimators.registry import find_estimator
from testbed.phy.catalogue import load_waveform, preset_names
from testbed.phy.layout import header_layout
from testbed.phy.modulation import modulate

TAPS = 2j * np.array([1, 0.5j, -0.25])
FLAT = TAPS[:1]
SMALL = {
    "fft_size": 16,
    "guard": 4,
    "constellation": "qpsk",
    "code": "k5",
    "pilots": {"places": [3], "scrambled": True},
}

# The waveform, and a channel within the method's model.
CASES = {
    **dict.fromkeys(["ls", "ls-dft", "lmmse", "mmd", "csc", "beam", "pd", "dd", "turbo", "em"], ("wifi", TAPS)),
    **dict.fromkeys(["sparse", "kalman", "cdp", "trfi", "lms"], ("wifi", TAPS)),
    "sta": ("wifi", FLAT),
    **dict.fromkeys(["pilot-linear", "pilot-gaussian", "pilot-spline"], ("scattered:training.symbols=1", TAPS)),
    **dict.fromkeys(["pilot-dft", "pilot-wiener"], ("comb", TAPS)),
    **dict.fromkeys(["ml", "md", "rs", "le", "cp-subspace", "cp-subspace-pilot", "cp-covariance"], (SMALL, TAPS)),
    **dict.fromkeys(["cp-corr", "cp-cholesky", "cp-corr-subspace"], (SMALL, TAPS)),
    "zp-subspace": ("wifi-zp", TAPS),
    "evi": ("sc-fde", TAPS),
    "fading-tone": ("fading-tone", FLAT),
    **dict.fromkeys(["fading-lagrange", "fading-ls"], ("fading-pilots", FLAT)),
}
STATISTICAL = ["cp-corr", "cp-cholesky", "cp-corr-subspace", "evi"]
BLIND = [name for name in MODULES if find_estimator(name).blind]
REFINERS = [name for name in MODULES if find_estimator(name).kind == "refiner"]


def spelt(name):
    return f"ls+{name}" if name in REFINERS else name


def burst_for(name, snr_db, n_symbols=80, seed=1):
    spec, taps = CASES[name]
    n_symbols = 4 if name.startswith("fading") else n_symbols
    return observe(load_waveform(spec), n_symbols, taps, snr_db, np.random.default_rng(seed))


@cache
def noisy(name):
    observation, _ = burst_for(name, 25)
    return observation, run(spelt(name), observation).response


@pytest.mark.parametrize("name", [name for name in MODULES if name not in STATISTICAL])
def test_exact_without_noise(name):
    observation, truth = burst_for(name, 200)
    estimate = run(spelt(name), observation)
    # rs looks for fourfold zeros, which move by the fourth root of the rounding error.
    assert nmse_db(estimate.response, truth) < (-30 if name == "rs" else -90)
    assert estimate.ambiguity == "none"


@pytest.mark.parametrize("name", STATISTICAL)
def test_a_statistical_method_converges(name):
    def error_db(n_symbols):
        bursts = (burst_for(name, 200, n_symbols, seed) for seed in range(5))
        return np.median([nmse_db(run(name, observation).response, truth) for observation, truth in bursts])

    assert error_db(1500) < min(error_db(40) - 8, -22)


@pytest.mark.parametrize("scale", [1e-12, 3e4, 1e12])
@pytest.mark.parametrize("name", MODULES)
def test_indifferent_to_the_level(name, scale):
    observation, response = noisy(name)
    grid, samples = observation.grid * scale, observation.samples * scale
    scaled = Observation(observation.layout, grid, observation.noise_var * scale**2, lambda: samples)
    assert nmse_db(run(spelt(name), scaled).response / scale, response) < -60


def assert_finite_or_a_reason(text, observation):
    """A chain turns a crash or a NaN into a reason too, so this tells those from a reason that was meant."""
    try:
        estimate = run(text, observation)
    except Declined as reason:
        assert reason.__cause__ is None and "returned" not in str(reason) and "not finite" not in str(reason), text
        assert len(str(reason)) > 15
    else:
        assert np.isfinite(estimate.response).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("level", [0, 1], ids=["silence", "noise"])
@pytest.mark.parametrize("name", MODULES)
def test_finite_or_a_reason_without_a_signal(name, level, rng):
    layout = noisy(name)[0].layout
    assert_finite_or_a_reason(
        spelt(name), Observation.from_burst(layout, level * gaussian(rng, layout.n_samples), level)
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("spec", "n_symbols"),
    [
        *((name, 3) for name in preset_names() if not name.startswith("hiperlan2")),
        ("hiperlan2-zp:equaliser=zero-forcing", 10),
        ("wifi:training.every=2", 7),
        ("blind", 1),
        ("scattered", 1),
        ({"fft_size": 8, "guard": 0, "constellation": "8psk"}, 9),
        ({"fft_size": 64, "carriers": [-9, 20], "pilots": {"places": [20]}}, 50),
        ({"fft_size": 2048, "constellation": "16qam", "pilots": {"places": ["-1000..1000 by 200"]}}, 2),
    ],
    ids=str,
)
def test_finite_or_a_reason_on_any_waveform(spec, n_symbols, rng):
    observation = hear(*send(load_waveform(spec), n_symbols, rng), 15, rng)
    for name in MODULES:
        start = "ls" if observation.waveform.training.symbols else "beam"
        text = f"{start}+{name}" if name in REFINERS else name
        assert_finite_or_a_reason(text, observation)
        if name in REFINERS and "window" in find_estimator(name).options:
            assert_finite_or_a_reason(f"{text}:window=2", observation)


@pytest.mark.parametrize("text", [*BLIND, *(f"beam+{name}" for name in REFINERS), "csc+pd:window=20+em:every=9"])
def test_blind_whatever_the_training_holds(text, rng):
    spec, taps = CASES[text.partition("+")[0]]
    observation, _ = observe(load_waveform(spec, training={"every": 70}), 80, taps, 25, rng)
    layout, rows = observation.layout, observation.layout.is_training
    assert rows.sum() == 3
    grid, samples, known = observation.grid.copy(), observation.samples.copy(), layout.known.copy()
    for array in (grid, samples, known):
        array[rows] = 9 * gaussian(rng, array[rows].size).reshape(3, -1)
    forged = Observation(replace(layout, known=known), grid, observation.noise_var, lambda: samples)
    assert np.array_equal(run(text, forged).response, run(text, observation).response)
    assert nmse_db(run("ls", forged).response, run("ls", observation).response) > -10


@pytest.mark.parametrize("name", MODULES)
def test_leaves_the_observation_as_it_was(name):
    (used, _), (fresh, _) = noisy(name), burst_for(name, 25)
    assert np.array_equal(used.grid, fresh.grid)
    assert np.array_equal(used.samples, fresh.samples)


@pytest.mark.parametrize("name", MODULES)
def test_describes_itself(name):
    method = find_estimator(name)
    assert method.summary and method.source
    assert method.needs or name == "dd"
    assert all(option.help for option in method.options.values())


@pytest.mark.parametrize("name", MODULES)
def test_a_header_alone_is_estimated_or_declined_with_a_reason(name):
    layout = header_layout(load_waveform("wifi"))
    samples = modulate(layout, layout.known + (layout.alphabet >= 0).astype(np.complex64))[: layout.n_samples]
    try:
        assert np.isfinite(run(spelt(name), Observation.from_burst(layout, samples, 1e-3)).response).all()
    except Declined as reason:
        assert "failed:" not in str(reason)
