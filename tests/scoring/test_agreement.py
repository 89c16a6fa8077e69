"""The unbiased score against the true channel, through the whole receiver."""

from dataclasses import replace

import numpy as np
import pytest
from sweep_helpers import measure

from testbed.channel.air import AirStream
from testbed.estimators.chain import parse_estimator
from testbed.experiments.simulation import Simulator
from testbed.iq.open import open_sink
from testbed.iq.stream import StreamInfo
from testbed.link.reception import Reception
from testbed.link.rx_settings import RxSettings
from testbed.phy.modulation import fft_windows, to_carriers
from testbed.receiver.receiver import Receiver
from testbed.scoring.scorer import BurstScorer

STILL, MOVING = "hiperlan2-b:unit_gain", "hiperlan2-a:speed_mps=10,unit_gain"
FAMILIES = ["lmmse", "pilot-linear", "beam+em", "ls-dft+pd", "lmmse+turbo", "em before the FFT"]
TRACKERS = ["lmmse+em:window=10", "ls-dft+dd:window=10,every=5,causal"]


def estimator(text):
    """The built-in methods before the FFT are too far above the floor to show whether their perturbation is right."""
    if text != "em before the FFT":
        return parse_estimator(text).run

    def run(observation):
        grid = to_carriers(observation.waveform, fft_windows(observation.layout, observation.samples))
        return parse_estimator("lmmse+em").run(replace(observation, grid=grid))

    return run


def simulator(folder, **settings):
    settings = {"sync": "receiver", "cfo_hz": 50e3, "clock_ppm": 10, "symbols": 24, "estimators": "ls", **settings}
    return Simulator(measure(folder, "", **settings).sweep.points[0].setup)


def both_ways(folder, texts, n_bursts, **settings):
    """For each estimator and burst, the true score and the one without the truth."""
    scores = {text: [] for text in texts}
    for trial in filter(None, map(simulator(folder, **settings).trial, range(n_bursts))):
        assert trial.is_explained
        true, blind = (BurstScorer(trial.observation, trial.sent, truth) for truth in (trial.truth, None))
        for text in texts:
            score = blind.run(estimator(text))
            scores[text].append((true.score(score.estimate), score))
    return scores


def excess_db(pairs):
    true, unbiased = np.mean([[score.unbiased_nmse for score in pair] for pair in pairs], axis=0)
    return 10 * np.log10(unbiased / true)


@pytest.mark.parametrize(
    ("waveform", "channel", "rate", "colour", "n_bursts", "texts"),
    [
        ("wifi", STILL, 12, 0, 70, [*FAMILIES, "cp-corr"]),
        ("wifi-zp", STILL, 54, 0.5, 70, FAMILIES),
        ("wifi", MOVING, 54, 0.5, 20, [*FAMILIES, "cp-corr", *TRACKERS]),
        ("wifi-zp", MOVING, 12, 0, 60, [*FAMILIES, *TRACKERS]),
    ],
)
def test_each_family_is_within_a_decibel(tmp_path, waveform, channel, rate, colour, n_bursts, texts):
    air = {"channel": channel, "noise_colour": colour, "snr_db": 30 if rate == 54 else 18}
    for text, pairs in both_ways(tmp_path, texts, n_bursts, waveform=waveform, rate=rate, **air).items():
        assert abs(excess_db(pairs)) < 1, text


@pytest.mark.parametrize(
    ("texts", "n_bursts", "settings"),
    [
        (["zp-subspace"], 2, {"waveform": "wifi-zp", "channel": STILL, "symbols": 80}),
        (["fading-ls"], 4, {"waveform": "fading-pilots", "channel": "flat:doppler_hz=10k", "symbols": 3}),
        (["fading-tone"], 4, {"waveform": "fading-tone", "channel": "flat:doppler_hz=500", "symbols": 3}),
        (["lmmse+em", TRACKERS[0]], 60, {"channel": STILL, "phase_noise_hz": 100}),
        (["lmmse+kalman", "ls+sta", "ls+cdp"], 12, {"channel": "hiperlan2-a:speed_mps=20,unit_gain"}),
        (["ls", "lmmse+em:window=4,every=2"], 4, {"channel": "hiperlan2-a:speed_mps=60", "symbols": 80}),
    ],
)
def test_so_are_fast_fading_and_phase_noise(tmp_path, texts, n_bursts, settings):
    first = {"estimators": texts[0], "snr_db": 25}
    for text, pairs in both_ways(tmp_path, texts, n_bursts, **first, **settings).items():
        assert abs(excess_db(pairs)) < 1, text


def test_a_channel_too_fast_for_the_fit_gives_a_bound(tmp_path):
    air = {"channel": "hiperlan2-a:doppler_hz=30k", "snr_db": 40, "sync": "ideal", "cfo_hz": 0, "clock_ppm": 0}
    for true, score in both_ways(tmp_path, ["ls"], 3, symbols=200, **air)["ls"]:
        assert score.is_bound and true.nmse_db < score.nmse_db < true.nmse_db + 7


@pytest.mark.parametrize("channel", [STILL, MOVING])
def test_rx_and_a_simulated_sweep_give_the_same_nmse(tmp_path, monkeypatch, channel):
    sweep, seen = simulator(tmp_path, channel=channel, snr_db=20, estimators=["ls", TRACKERS[0]], bounds=False), {}
    with monkeypatch.context() as patch:  # to listen in on the sweep
        truth, feed = AirStream.truth, Receiver.feed
        patch.setattr(AirStream, "truth", lambda *given: seen.setdefault("truth", truth(*given)))
        patch.setattr(Receiver, "feed", lambda receiver, block: feed(receiver, seen.setdefault("block", block)))
        scores = dict(sweep.scores(sweep.trial(0)))
    with open_sink(tmp_path / "a", StreamInfo(sample_rate_hz=20e6)) as sink:
        sink.tag(seen["truth"])
        sink.write(seen["block"].samples)
    with Reception(RxSettings(tmp_path / "a", estimators=tuple(scores))) as reception:
        reception.run()
    for text, standing in reception.scoreboard.standings().items():
        assert standing.true_bursts == 1 and standing.nmse_db == pytest.approx(scores[text].nmse_db, abs=0.001)
