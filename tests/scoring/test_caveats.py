"""Where the score's assumptions of steady noise and a linear link fail, it says so."""

from dataclasses import replace

import numpy as np
import pytest
from over_the_air import noise, numbered_burst, receive, send
from sweep_helpers import measure

from testbed.channel.air import Air, AirStream
from testbed.channel.impairments import convert
from testbed.phy.catalogue import load_waveform
from testbed.scoring.caveats import CLIPPED, UNSTEADY_NOISE
from testbed.scoring.clipping import clipped_share
from testbed.scoring.scorer import BurstScorer, Scorer

WIFI = load_waveform("wifi")


@pytest.mark.parametrize(("air", "is_warned"), [({}, False), ({"tone_db": -15}, False), ({"bluetooth_db": -10}, True)])
def test_an_interferer_that_comes_and_goes_marks_the_score(air, is_warned):
    bursts, _ = receive(WIFI, send(WIFI, 6, 12, 500, snr_db=25, **air)[1], estimators=["lmmse+em"])
    assert any(burst.scores["lmmse+em"].warning == UNSTEADY_NOISE for burst in bursts) == is_warned


@pytest.mark.parametrize(("clip_db", "bits"), [(4, None), (4, 12), (4, 5), (15, None), (15, 12), (25, 6)])
def test_a_score_that_clipping_has_spoilt_is_marked_and_no_other(clip_db, bits):
    stream = AirStream(Air(snr_db=25, cfo_hz=30e3, clip_db=clip_db, bits=bits), 20e6, seed=1)
    samples = numbered_burst(WIFI, 0, 12, 500)[1]
    truth = stream.truth(400, len(samples))
    (burst,), _ = receive(WIFI, stream.carry(np.pad(samples, 400)), block=1000, estimators=["lmmse+em"])
    score, true = burst.scores["lmmse+em"], Scorer(["lmmse+em"]).scored(replace(burst, true_channel=truth))
    is_spoilt = true.scores["lmmse+em"].nmse_db > score.nmse_db + 10
    assert is_spoilt == (clip_db == 4) and score.warning == (CLIPPED if is_spoilt else None)
    assert true.reference.is_true and true.scores["lmmse+em"].warning is None


def test_an_estimators_own_warning_does_not_hide_it():
    (burst,), _ = receive(WIFI, send(WIFI, 1, 12, 500, snr_db=25, clip_db=4)[1], estimators=["lmmse+em"])
    estimate = replace(burst.scores["lmmse+em"].estimate, warning="it may be poor")
    assert BurstScorer.of(burst).score(estimate).warning == f"it may be poor; also, {CLIPPED}"


@pytest.mark.parametrize("sync", ["ideal", "receiver"])
@pytest.mark.parametrize("truth", [False, True])
def test_so_it_is_in_a_sweep_without_the_truth(tmp_path, sync, truth):
    results = measure(tmp_path, "", estimators="lmmse+em", snr_db=25, clip_db=4, trials=2, sync=sync, truth=truth)
    warnings = results.outcome(results.sweep.points[0]).warnings.get("lmmse+em", {})
    assert warnings == ({} if truth else {CLIPPED: 2})


@pytest.mark.parametrize(("dc", "bits"), [(0, None), (0, 12), (-1.5, None)])
def test_the_clipped_share_is_that_of_the_values_beyond_full_scale(rng, dc, bits):
    samples = (noise(rng, 5000, power=2) + dc).astype(np.complex64)
    limit = 2.5 - dc
    wanted = np.mean(np.abs(samples.view(np.float32)) > limit)
    assert clipped_share(samples) == 0 < wanted
    convert(samples, limit, bits)
    assert clipped_share(samples) == pytest.approx(wanted, rel=0.03)


def test_neither_rounding_nor_a_burst_without_noise_passes_for_clipping(rng):
    for step in np.geomspace(0.001, 1, 200):
        assert not clipped_share((np.round(noise(rng, 2000, power=2) / step)).astype(np.complex64))
    for number in range(50):
        assert not clipped_share(numbered_burst(WIFI, number, 6, 14)[1].astype(np.complex64))
    assert not clipped_share(np.zeros(100, np.complex64))
