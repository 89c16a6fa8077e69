import numpy as np
import pytest

import testbed


@pytest.mark.parametrize(
    ("flags", "sending", "air", "redraw"),
    [
        ("--rate 24 --length 90 --seed 3", {"rate": 24, "length": 90, "seed": 3}, testbed.Air(), False),
        (
            "--length 90 --gap 4ms --channel hiperlan2-a --redraw --snr 20 --cfo 9k --clock-ppm 30 --gain-step -3",
            {"length": 90, "gap_s": 4e-3},
            testbed.Air("hiperlan2-a", snr_db=20, cfo_hz=9e3, clock_ppm=30, gain_step_db=-3),
            True,
        ),
        (
            "--waveform full:symbols=4 --gap 0 --channel flat --doppler 900 --settling 5k --redraw",
            {"waveform": "full:symbols=4", "gap_s": 0},
            testbed.Air("flat", doppler_hz=900, settling_hz=5e3),
            True,
        ),
    ],
)
def test_the_samples_and_the_true_channel_are_those_of_tx(command, flags, sending, air, redraw):
    command(f"tx --to theirs --bursts 3 {flags}")
    testbed.propagate(testbed.transmit(bursts=3, **sending), air, redraw=redraw).save("ours")
    ours, theirs = (testbed.read(name) for name in ("ours", "theirs"))
    assert np.array_equal(ours.samples, theirs.samples) and ours.simulated
    for mine, other in zip(ours._truths, theirs._truths, strict=True):
        assert mine.start == other.start and mine.is_like(other)


def test_fixed_taps_give_their_closed_form():
    sent = testbed.transmit(bursts=2, length=60)
    heard = testbed.propagate(sent, testbed.Air("taps:1,0,0.5j"))
    assert np.allclose(heard.samples, np.convolve(sent.samples, [1, 0, 0.5j]), atol=1e-6)
    assert np.allclose(heard.true_taps(), [[1, 0, 0.5j]] * 2) and heard.tap_delays.tolist() == [0, 1, 2]
    assert np.allclose(heard.true_response(), 1 + 0.5j * np.exp(-4j * np.pi * heard.waveform.carriers / 64))
    assert np.allclose(sent.true_response(), 1)


@pytest.mark.parametrize("is_own", [False, True])
def test_the_true_response_is_what_an_fft_of_the_samples_shows(is_own):
    sent = testbed.transmit("wifi:window=false", bursts=3, length=300)
    air = testbed.Air("hiperlan2-a:doppler_hz=400")
    heard = testbed.propagate(7 * sent.samples if is_own else sent, air, redraw=True, waveform=sent.waveform)
    assert np.array_equal(heard.starts, sent.starts + 12)
    for offset in (320 + 80 + 12, 320 + 50 * 80 + 12):  # within the guard of an early and of a late symbol
        before, after = (
            np.fft.fft(signal.samples[signal.starts[:, None] + offset + np.arange(64)])[:, signal.waveform.carriers]
            for signal in (sent, heard)
        )
        true = heard.true_response(heard.starts + offset + 32) * (7 if is_own else 1)
        assert np.sum(abs(after - true * before) ** 2) < 1e-3 * np.sum(abs(after) ** 2)
    assert not np.allclose(true[0], true[1], atol=0.1)
    with pytest.raises(testbed.UsageError, match="sample 5 lies in no burst"):
        heard.true_taps(5)


def test_the_snr_of_own_samples_leaves_out_their_silence(rng):
    own = np.tile(np.r_[3 * np.exp(2j * np.pi * rng.random(5000)), np.zeros(15_000)], 2)
    heard = testbed.propagate(own, testbed.Air(snr_db=10), waveform="wifi")
    assert np.mean(abs(heard.samples - own) ** 2) == pytest.approx(0.9, rel=0.03)
    assert heard.starts.tolist() == [0, 20_000]


def test_only_the_whole_channel_of_our_own_bursts_is_taken_for_the_truth():
    sent, air = testbed.transmit(bursts=1, length=60), testbed.Air("taps:1,0.1", snr_db=30)
    once = testbed.propagate(sent, air)
    signals = once, testbed.propagate(once, air), testbed.propagate(1.05 * sent.samples, air, waveform="wifi")
    assert [testbed.receive(each, estimators="ls")[0].reference.is_true for each in signals] == [True, False, False]
    with pytest.raises(ValueError, match="read-only"):
        once.samples[0] = 0


def test_a_payload_arrives_and_the_seed_changes_only_the_air():
    sent = testbed.transmit(payload=bytes(range(250)), length=104)
    first, second = (testbed.propagate(sent, testbed.Air(snr_db=25), seed=seed) for seed in (1, 2))
    assert not np.allclose(first.samples, second.samples)
    assert [burst.psdu for burst in testbed.receive(second)] == second.psdus
    assert b"".join(psdu[:-4] for psdu in second.psdus) == bytes(range(250))


@pytest.mark.filterwarnings("error")
def test_a_waveform_without_a_name_keeps_the_length_that_was_sent():
    waveform = {"fft_size": 64, "guard": 16, "carriers": ["-26..-1", "1..26"], "constellation": "qpsk"}
    heard = testbed.propagate(testbed.transmit(waveform, bursts=2, length=200), testbed.Air(snr_db=25))
    for given in (None, waveform):
        assert [burst.psdu for burst in testbed.receive(heard, given)] == heard.psdus


def test_scores_say_that_they_leave_out_missed_bursts():
    heard = testbed.propagate(testbed.transmit(bursts=3, length=60), testbed.Air(snr_db=25))
    samples = heard.samples.copy()
    samples[heard.starts[1] :][:400] = 0
    with pytest.warns(testbed.TestbedWarning, match="leave out at least 1 test burst"):
        assert len(testbed.receive(samples, estimators="ls")) == 2


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: testbed.transmit(rate=20e6), "the mode in Mb/s"),
        (lambda: testbed.transmit(20), "waveform must be"),
        (lambda: testbed.transmit(bursts=0), "bursts must be a whole number, 1 or more"),
        (lambda: testbed.transmit(length=99.5), "length must be a whole number"),
        (lambda: testbed.transmit(payload="text"), "must be bytes"),
        (lambda: testbed.transmit(gap_s="5ms"), "a number of seconds"),
        (lambda: testbed.propagate([1j], "flat"), "must be an Air"),
        (lambda: testbed.propagate([1j], testbed.Air(), redraw=True), "redraw=True needs a fading"),
        (lambda: testbed.propagate([1.0, -1.0], testbed.Air()), "real-valued"),
        (lambda: testbed.propagate([0j], testbed.Air(), waveform="wifi"), "only zeros"),
        (lambda: testbed.propagate([1j], testbed.Air()), "give its waveform="),
        (lambda: testbed.transmit(bursts=1000, gap_s=3000), "gap_s is in seconds"),
        (lambda: testbed.propagate(testbed.transmit(bursts=1), testbed.Air(), waveform="comb"), "leave out waveform"),
        (lambda: testbed.transmit(bursts=1).save("tcp://127.0.0.1:1"), "writes a file"),
    ],
)
def test_a_mistake_names_its_fix(call, advice):
    with pytest.raises(testbed.UsageError, match=advice):
        call()
