"""Frames that are learnt from their samples, and then received."""

import tomllib

import numpy as np
import pytest
from over_the_air import noise, numbered_burst, receive, send
from random_frames import random_description
from scipy.signal import resample_poly

from testbed.cli.main import run
from testbed.learning.cells import Hints
from testbed.learning.learn import MAX_SAMPLES, learn
from testbed.link.reference_fit import with_reference
from testbed.phy.catalogue import load_waveform
from testbed.phy.layout import default_length, layout_for
from testbed.receiver.settings import ReceiverSettings


def layout_of(waveform):
    return layout_for(waveform, waveform.mode(), default_length(waveform, waveform.mode()))


def recording(waveform, count, gap=700):
    return np.concatenate([np.pad(numbered_burst(waveform, number)[1], (gap, 0)) for number in range(count)])


@pytest.mark.parametrize("seed", range(16))
def test_a_random_frame_is_learnt_and_then_received_through_multipath(seed):
    waveform, ppm = load_waveform(random_description(seed)), seed * 7 % 61 - 30
    sent = recording(waveform, 3)
    learnt = learn(sent)
    assert learnt.error_db < -55
    found = load_waveform(tomllib.loads(learnt.text))
    assert (found.fft_size, found.guard, found.guard_type) == (waveform.fft_size, waveform.guard, waveform.guard_type)
    assert np.array_equal(layout_of(found).starts, layout_of(waveform).starts)
    assert np.array_equal(layout_of(found).alphabet, layout_of(waveform).alphabet)

    air = {"channel": "taps:1,0,0.3j,-0.1", "snr_db": 40, "cfo_hz": 12e3 * ppm, "clock_ppm": ppm}
    psdus, heard = send(waveform, 3, seed=seed, **air)
    settings = with_reference(ReceiverSettings(found), [sent], print)
    bursts, _ = receive(settings.waveform, heard + 0.03, block=3001, sent=settings.sent)
    assert [burst.cfo_hz for burst in bursts] == pytest.approx([12e3 * ppm] * 3, abs=500)
    # A preamble's echoes fall into a zero-padded symbol that follows it at once.
    assert max(burst.evm_db for burst in bursts) < (-18 if waveform.guard_type == "zp" else -27)
    if waveform.guard_type == "cp":
        assert [burst.psdu for burst in bursts] == psdus
    else:
        assert all(burst.bit_errors < 0.01 * 8 * burst.length for burst in bursts)


@pytest.mark.parametrize(
    "saved",
    [
        lambda samples: np.round(samples * 400),
        lambda samples: resample_poly(samples, 2, 1),
        lambda samples: np.convolve(np.kron(samples, [1, 0]), np.hanning(10) * np.sinc(np.arange(-4.5, 5) / 2)),
        lambda samples: np.tile(samples[700:], 4),
        lambda samples: np.tile(samples, 3)[2000:],
        lambda samples: samples + 0.03,
    ],
    ids=["rounded", "interpolated", "filtered", "tiled", "cut", "offset"],
)
def test_samples_are_learnt_however_they_were_saved(saved):
    waveform = load_waveform("hiperlan2", preamble="802.11a", rate=36, length=540)
    layout = learn(saved(recording(waveform, 1))).layout
    assert np.array_equal(layout.alphabet, layout_of(waveform).alphabet)
    assert layout.known == pytest.approx(layout_of(waveform).known, abs=0.02)


def test_samples_that_agree_by_chance_move_no_symbol():
    waveform = load_waveform("hiperlan2", rate=6, length=54 * 100)
    assert np.array_equal(learn(recording(waveform, 1)).layout.starts, layout_of(waveform).starts)


def test_symbols_that_are_not_explained_are_named_and_skipped():
    samples = recording(load_waveform("hiperlan2"), 1)
    samples[3000:3004] = 5
    learnt = learn(samples)
    assert "not explained" in " ".join(learnt.notes) and 'kind = "unknown"' in learnt.text


def test_a_cyclic_suffix_is_allowed_for():
    waveform = load_waveform("hiperlan2", preamble="none", training={"symbols": 1, "prefix": 16})
    bodies = numbered_burst(waveform)[1].reshape(-1, 80)[:, 16:]
    sent = np.c_[bodies[:, -12:], bodies, bodies[:, :4]].ravel()
    settings = with_reference(ReceiverSettings(learn(sent).layout.waveform), [sent], print)
    assert np.array_equal(settings.sent[0].layout.alphabet, layout_of(waveform).alphabet)


def test_training_that_comes_again_is_written_once():
    waveform = load_waveform("hiperlan2", training={"every": 4})
    text = learn(recording(waveform, 1)).text
    assert text.count("[[fields]]") < 7
    assert np.array_equal(layout_of(load_waveform(tomllib.loads(text))).is_training, layout_of(waveform).is_training)


def test_flags_settle_which_symbols_are_training():
    data = {"kind": "data", "symbols": 3, "constellation": "bpsk"}
    waveform = load_waveform("wifi", fields=[data, {"kind": "training"}, data], pilots={"places": []}, window=False)
    samples = recording(waveform, 1)
    assert "--training" in " ".join(learn(samples).notes)
    assert np.flatnonzero(learn(samples, hints=Hints(training=[4])).layout.is_training).tolist() == [3]


def test_a_learnt_waveform_is_sent_and_swept(tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("sent.npy", recording(load_waveform(random_description(7)), 1))
    assert run(["learn", "sent.npy", "--out", "mine.toml"]) == 0
    assert "training" in capfd.readouterr().out
    assert run(["learn", "sent.npy", "--out", "mine.toml"]) == 2  # it exists
    assert run(["tx", "--to", "air.sigmf-meta", "--waveform", "mine.toml", "--bursts", "3", "--snr", "35"]) == 0
    assert run(["rx", "air.sigmf-meta", "--jsonl", "-"]) == 0
    assert capfd.readouterr().out.count('"bit_errors":0') == 3
    (tmp_path / "sweep.toml").write_text(
        'waveform = "mine.toml"\nsnr_db = 30\nestimators = ["ls"]\ntrials = 8\nplots = []'
    )
    assert run(["sweep", "sweep.toml", "--out", "swept", "--workers", "1"]) == 0


def test_data_carriers_without_training_are_named():
    assert any("leaves out 4 carriers" in note for note in learn(recording(load_waveform("wifi-n"), 3)).notes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda rng: noise(rng, 20_000), "no OFDM symbols"),
        (lambda rng: np.exp(0.3j * np.arange(20_000)), "a steady tone"),
        (lambda rng: np.zeros(1000), "no signal"),
        (lambda rng: send(load_waveform("wifi"), channel="taps:1,0.7j", snr_db=25)[1], "as they were sent"),
        (lambda rng: noise(rng, 3), "no OFDM symbols"),
    ],
)
def test_what_is_no_sent_frame_is_refused(make, message, rng, tmp_path, capfd):
    make(rng).astype(np.complex64).tofile(tmp_path / "sent.cf32")
    assert run(["learn", str(tmp_path / "sent.cf32"), "--out", str(tmp_path / "mine.toml")]) == 1
    assert message in capfd.readouterr().err
    assert not (tmp_path / "mine.toml").exists()


def test_a_file_past_the_limit_is_refused_unread(tmp_path, capfd):
    with (tmp_path / "long.cf32").open("wb") as file:
        file.truncate(8 * (MAX_SAMPLES + 1))
    assert run(["learn", str(tmp_path / "long.cf32")]) == 2
    assert "over 8,388,608 samples" in capfd.readouterr().err
