import subprocess
import sys

import numpy as np
import pytest
from guarded_bursts import nmse_db, observe
from over_the_air import send

import testbed

TAPS = np.array([1, 0.4j, -0.2])


def test_importing_the_package_leaves_numpy_out():
    subprocess.run([sys.executable, "-c", "import sys, testbed; assert 'numpy' not in sys.modules"], check=True)


def test_every_public_name_is_there_and_no_other():
    assert [getattr(testbed, name).__name__ for name in testbed.__all__] == testbed.__all__
    assert not hasattr(testbed, "smooth")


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


def test_receive_finds_the_bursts():
    psdus, samples = send(testbed.load_waveform("wifi"), 2, length=100, snr_db=25, cfo_hz=4e4)
    bursts = testbed.receive(samples.astype(complex), estimators="ls")
    assert [burst.psdu for burst in bursts] == psdus
    assert bursts[0].scores["ls"].nmse_db == pytest.approx(-29, abs=2)
    assert testbed.receive([]) == []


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
        (lambda: testbed.receive(np.ones((100, 2))), r"of shape \(n,\)"),
    ],
)
def test_a_mistake_names_its_fix(call, advice):
    with pytest.raises(testbed.UsageError, match=advice):
        call()
