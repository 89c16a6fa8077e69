import numpy as np
import pytest
from guarded_bursts import nmse_db, observe

import testbed
from testbed.estimators import registry

TAPS = np.array([1, 0.4j, -0.2])


@pytest.mark.parametrize(
    ("name", "n_symbols"),
    [("wifi", 30), ("wifi-zp", 30), ("wifi:training.every=10", 30), ("wifi:training.every=10", 31)],
)
def test_arrays_before_and_after_the_fft_give_the_same_observation(name, n_symbols, rng):
    made, truth = observe(testbed.load_waveform(name), n_symbols, TAPS, 25, rng)
    after = testbed.observe(np.asfortranarray(made.grid, complex), name, noise_var=made.noise_var)
    before = testbed.observe(made.samples.tolist(), name, noise_var=10**-2.5)
    for observation in (after, before):
        assert observation.layout is made.layout
        assert observation.noise_var == pytest.approx(made.noise_var)
        assert nmse_db(testbed.estimate("beam+turbo", observation).response, truth) < -43


def test_a_method_that_needs_samples_says_so(rng):
    made, truth = observe(testbed.load_waveform("blind"), 120, TAPS, 300, rng)
    with pytest.raises(testbed.Declined, match="before the FFT"):
        testbed.estimate("cp-subspace", testbed.observe(made.grid, "blind", noise_var=0))
    for name in ("cp-subspace", "beam+em"):
        assert (
            nmse_db(testbed.estimate(name, testbed.observe(made.samples, "blind", noise_var=0)).response, truth) < -80
        )


def test_an_estimates_warning_reaches_a_program_once_and_not_from_within_a_plugin(monkeypatch):
    monkeypatch.setattr(registry, "_estimators", dict(registry._estimators))
    testbed.estimator("shaky")(lambda observation: testbed.Estimate(observation.grid[0], warning="too few symbols"))
    testbed.estimator("outer")(lambda observation: testbed.estimate("shaky", observation))
    with pytest.warns(testbed.TestbedWarning) as caught:
        testbed.estimate("outer", testbed.observe(np.ones((9, 52)), noise_var=1))
    assert [str(each.message) for each in caught] == ["outer: too few symbols"]


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: testbed.observe(np.ones((52, 10)), noise_var=1), r"\(n_rows, 52\) after the FFT, or \(n_rows, 80\)"),
        (lambda: testbed.observe(np.ones(52), noise_var=1), r"shape \(52,\)"),
        (lambda: testbed.observe(np.ones((3, 52)), noise_var=1), "add data rows"),
        (lambda: testbed.observe(np.ones((9, 52)), noise_var=-20), "not in dB"),
        (lambda: testbed.observe(np.full((9, 52), np.nan), noise_var=1), "NaN"),
        (lambda: testbed.observe(np.ones((9, 52)), noise_var=1, length=100), "has 21 rows"),
        (lambda: testbed.estimate("ls", np.ones((9, 52))), "what observe"),
        (lambda: testbed.observe(np.ones((9, 52)), noise_var=1, rate=20e6), "the mode in Mb/s"),
    ],
)
def test_a_mistake_names_its_fix(call, advice):
    with pytest.raises(testbed.UsageError, match=advice):
        call()
