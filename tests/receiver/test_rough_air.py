"""Interference, imbalance, changing gain and movement: frames survive, estimators gain, and the cause is named."""

import csv
import json

import numpy as np
import pytest
from over_the_air import noise, numbered_burst, receive, send

import testbed
from testbed.channel.air import Air, AirStream
from testbed.cli.main import run
from testbed.phy.catalogue import load_waveform
from testbed.phy.layout import layout_for
from testbed.phy.modulation import modulate
from testbed.receiver import decoding
from testbed.receiver.results.findings import NOTHING

WIFI = load_waveform("wifi")
ROOM = {"channel": "hiperlan2-a:unit_gain", "cfo_hz": 70e3, "clock_ppm": 13}
GAP = 700


def carried(samples, seed, waveform=WIFI, **air):
    stream = AirStream(Air(**air), waveform.sample_rate_hz, seed=seed, bandwidth_hz=waveform.bandwidth_hz)
    stream.expect_burst(GAP * waveform.oversampling, len(samples))
    return np.r_[stream.carry(np.pad(samples, GAP * waveform.oversampling)), stream.flush()]


def heard(rate, length=600, count=3, waveform=WIFI, **air):
    """Bursts that must all decode, each through another room."""
    sent = [numbered_burst(waveform, number, rate, length) for number in range(count)]
    samples = np.concatenate([carried(each, seed, waveform, **ROOM | air) for seed, (_, each) in enumerate(sent)])
    bursts, _ = receive(waveform, samples, rate_mbps=rate, length=length)
    assert [burst.psdu for burst in bursts if burst.fcs_ok] == [psdu for psdu, _ in sent]
    return [burst for burst in bursts if burst.fcs_ok]


def error_db(estimator, bursts, truths):
    """Against the true responses, once gain, phase and delay are fitted."""
    errors, shifts = [], WIFI.steering(np.arange(-8, 8, 0.002))
    for burst, truth in zip(bursts, truths, strict=True):
        response = testbed.estimate(estimator, burst.observation).response.astype(complex)
        best = abs((response * truth.conj()) @ shifts).max()
        errors.append(1 - (best / np.linalg.norm(response) / np.linalg.norm(truth)) ** 2)
    return 10 * np.log10(np.mean(errors))


@pytest.mark.parametrize(("tone_db", "tone_hz"), [(-15, 2.26e6), (-10, -4.1e6), (0, 70e3 + 5 * 312.5e3), (6, -7e6)])
def test_a_tone_is_subtracted_and_measured_also_on_a_pilot_and_above_the_signal(tone_db, tone_hz):
    for burst in heard(54, snr_db=32, tone_db=tone_db, tone_hz=tone_hz):
        assert burst.findings.in_words().keys() == {"tone"}
        assert burst.findings.interferer_hz == pytest.approx(tone_hz, abs=200)
        assert burst.findings.interferer_dbc == pytest.approx(tone_db, abs=1)
        assert burst.snr_db == pytest.approx(32, abs=1)


@pytest.mark.parametrize(("rate", "level_db"), [(48, -10), (12, 0)])
def test_bluetooth_is_weighted_down_and_located(rate, level_db):
    for burst in heard(rate, 400, snr_db=32, bluetooth_db=level_db, bluetooth_hz=-3e6, bluetooth_duty=1):
        assert burst.findings.interferer == "narrowband"
        assert burst.findings.interferer_hz == pytest.approx(-3e6, abs=150e3)
        assert burst.findings.interferer_dbc == pytest.approx(level_db, abs=2)
        noise_vars = burst.observation.noise_vars
        assert abs(WIFI.carriers[noise_vars.argmax()] + 10) <= 1
        assert noise_vars.mean() == pytest.approx(burst.observation.noise_var)


@pytest.mark.parametrize("step_db", [-3, 4])
def test_a_gain_step_is_followed_and_measured(step_db):
    for burst in heard(54, snr_db=33, gain_step_db=step_db, gain_step_at=0.6):
        assert burst.findings.in_words().keys() == {"gain_step"}
        assert burst.findings.gain_step_db == pytest.approx(step_db, abs=0.15)
        assert burst.findings.gain_step_s * 20e6 == pytest.approx(0.6 * burst.n_samples, abs=25)


def test_a_carrier_that_settles_costs_neither_frames_nor_snr():
    for burst in heard(24, snr_db=24, settling_hz=60e3):
        assert burst.snr_db == pytest.approx(24, abs=1)


def test_a_channel_that_moves_is_followed_and_its_doppler_is_told():
    bursts = heard(24, 1500, 6, snr_db=28, doppler_hz=1000)
    assert 600 < np.median([burst.findings.doppler_hz for burst in bursts]) < 1500
    assert not any(burst.findings.gain_step_db for burst in bursts)


def test_each_ends_imbalance_is_measured():
    for burst in heard(24, snr_db=30, tx_iq_gain_db=1, tx_iq_phase_deg=5, iq_gain_db=-0.5, iq_phase_deg=3):
        found = burst.findings
        assert (found.tx_iq_gain_db, found.rx_iq_gain_db) == pytest.approx((1, -0.5), abs=0.05)
        assert (found.tx_iq_phase_deg, found.rx_iq_phase_deg) == pytest.approx((5, 3), abs=0.3)


def test_no_end_is_blamed_where_both_would_look_the_same():
    for burst in heard(24, snr_db=30, iq_gain_db=1, channel="awgn", cfo_hz=0, clock_ppm=0):
        assert burst.findings.iq_image_dbc == pytest.approx(20 * np.log10(np.tanh(np.log(10) / 40)), abs=0.3)
        assert burst.findings.rx_iq_gain_db is burst.findings.tx_iq_gain_db is None


def test_an_impulse_is_excised():
    psdu, samples = numbered_burst(WIFI, 0, 24, 400)
    samples = carried(samples, 0, snr_db=25, **ROOM)
    samples[GAP + 1240 : GAP + 1244] += noise(np.random.default_rng(0), 4, power=40)
    assert [burst.fcs_ok for burst in receive(WIFI, samples, decode_with="lmmse")[0]] == [False]
    assert [burst.psdu for burst in receive(WIFI, samples)[0]] == [psdu]


def test_a_frame_just_after_a_much_stronger_one():
    rng, bursts = np.random.default_rng(0), [numbered_burst(WIFI, number, 24, 100) for number in range(16)]
    pieces = [np.r_[30 ** (1 - number % 2) * samples, np.zeros(40)] for number, (_, samples) in enumerate(bursts)]
    samples = np.pad(np.concatenate(pieces), 300)
    found, _ = receive(WIFI, samples + noise(rng, len(samples), 0.01))
    assert [burst.psdu for burst in found] == [psdu for psdu, _ in bursts]


@pytest.mark.parametrize("colour", [0.5, 0.9, 0.99])
def test_the_snr_is_right_in_coloured_noise(colour):
    bursts = heard(12, count=4, snr_db=25, noise_colour=colour)
    assert np.mean([burst.snr_db for burst in bursts]) == pytest.approx(25, abs=0.7)


@pytest.mark.parametrize(
    ("name", "rate", "length"), [("wifi-zp", 24, 400), ("hiperlan2", 27, 540), ("wifi-n", 26, 500)]
)
def test_other_waveforms_are_cleaned_too(name, rate, length):
    for burst in heard(rate, length, 2, load_waveform(name), snr_db=28, tone_db=-5, tone_hz=3.3e6, tx_iq_gain_db=1):
        assert burst.findings.interferer_hz == pytest.approx(3.3e6, abs=500)
        assert burst.findings.tx_iq_gain_db == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("air", "most_loss_db"),
    [
        ({"tone_db": -15}, 1),
        ({"tx_iq_gain_db": 1, "tx_iq_phase_deg": 5}, 1),
        ({"iq_gain_db": 1, "iq_phase_deg": 5}, 1),
        ({"bluetooth_db": -15, "bluetooth_hz": 3e6, "bluetooth_duty": 1}, 6),
    ],
)
def test_estimators_do_nearly_as_well_as_in_clean_air(air, most_loss_db):
    taps, rng = np.array([0.8, 0.4j, -0.3, 0, 0.2 + 0.2j]), np.random.default_rng(0)
    stream = AirStream(Air(**{key: value for key, value in air.items() if key.startswith("tx_")}), 20e6)
    rest = {key: value for key, value in air.items() if not key.startswith("tx_")}
    sent = [numbered_burst(WIFI, number, 12, 800)[1] for number in range(4)]
    floors = [noise(rng, len(each) + 2 * GAP + 200, 0.01) for each in sent]

    def errors(bursts, **air):
        pieces = [carried(np.convolve(each, taps), 0, cfo_hz=70e3, **air) for each in bursts]
        found, _ = receive(WIFI, np.concatenate([a + b[: len(a)] for a, b in zip(pieces, floors, strict=True)]))
        truths = [WIFI.steering(np.arange(5)) @ taps] * 4
        return np.array([error_db(name, found, truths) for name in ("lmmse+em", "beam+em")])

    rough = errors([stream.carry(np.pad(each, (0, 50))) for each in sent], **rest)
    assert np.all(rough < errors(sent) + most_loss_db)


def test_a_blind_estimator_gets_the_same_cleaning_whatever_the_training_says():
    layout = layout_for(WIFI, WIFI.mode(12), 800)
    grid = receive(WIFI, np.pad(numbered_burst(WIFI, 0, 12, 800)[1], 400))[0][0].sent.grid
    air = {"snr_db": 25, "cfo_hz": 70e3, "tx_iq_gain_db": 1, "tx_iq_phase_deg": 5, "tone_db": -12}
    errors = []
    for turn in (0, 1):
        misleading = np.exp(1j * turn * np.cos(2 * np.pi * WIFI.carriers / 32) * layout.is_training[:, None])
        samples = carried(modulate(layout, (grid * misleading).astype(np.complex64)), 0, **air)
        (burst,), _ = receive(WIFI, samples)
        assert not burst.observation.without_training().grid[:2].any()
        errors.append([error_db(name, [burst], [np.ones(52)]) for name in ("ls", "beam+em")])
    assert errors[1][0] > -10
    assert max(errors[0][1], errors[1][1]) < -45


def test_estimators_gain_nothing_from_decoded_data(monkeypatch):
    samples = carried(numbered_burst(WIFI, 0, 54, 600)[1], 0, snr_db=30, bluetooth_db=-12, bluetooth_duty=1, **ROOM)
    (retried,), _ = receive(WIFI, samples)
    monkeypatch.setattr("testbed.receiver.impairments.mitigation.fill_grid", lambda layout, points: layout.known)
    (once,), _ = receive(WIFI, samples, decode_with="ls")
    assert retried.fcs_ok and retried.snr_db != once.snr_db  # the spoilt data did reach the model
    assert np.array_equal(retried.observation.grid, once.observation.grid)
    assert np.array_equal(retried.observation.noise_vars, once.observation.noise_vars)


def test_results_do_not_depend_on_the_blocks():
    _, samples = send(WIFI, 3, 24, 300, snr_db=25, tone_db=0, iq_gain_db=1, **ROOM)
    whole, counts = receive(WIFI, samples)
    assert counts.fcs_ok == 3
    for block in (97, 1000):
        pieces, piece_counts = receive(WIFI, samples, block)
        assert piece_counts == counts
        for one, other in zip(whole, pieces, strict=True):
            assert (one.start, one.psdu) == (other.start, other.psdu)
            assert one.findings.in_words() == other.findings.in_words()
            assert np.allclose(one.observation.grid, other.observation.grid, atol=1e-3)


@pytest.mark.parametrize(("rate", "snr_db"), [(6, 6), (24, 20), (54, 30), (12, 45)])
def test_clean_bursts_never_reach_the_remedies(monkeypatch, rate, snr_db):
    monkeypatch.setattr(decoding, "mitigate", lambda *_: pytest.fail("a clean burst was taken for impaired"))
    bursts, _ = receive(WIFI, send(WIFI, 20, rate, 300, snr_db=snr_db, cfo_hz=70e3)[1])
    assert [(burst.findings, burst.observation.noise_shape) for burst in bursts] == [(NOTHING, None)] * 20


def test_noise_per_carrier_can_be_given_with_a_grid():
    (burst,) = heard(12, 100, 1, snr_db=20)
    grid, noise_vars = burst.observation.grid.copy(), np.full(52, burst.observation.noise_var)
    clean = testbed.estimate("lmmse", burst.observation).response
    grid[:, 30] += 3
    noise_vars[30] = 9
    told = testbed.estimate("lmmse", testbed.observe(grid, noise_var=noise_vars, rate=12)).response
    assert abs(told - clean).max() < 0.1
    for wrong, words in ((noise_vars[:5], "52 carriers"), (-noise_vars, "0 or more"), ("low", "real number")):
        with pytest.raises(testbed.UsageError, match=words):
            testbed.observe(grid, noise_var=wrong)


def test_findings_are_in_every_result(tmp_path, capfd):
    air = ["--snr", "30", "--tone", "-10", "--tone-offset", "3M", "--gain-step", "-3"]
    assert run(["tx", "--to", f"{tmp_path}/air", "--bursts", "2", "--rate", "24", "--length", "400", *air]) == 0
    outputs = {"--jsonl": "jsonl", "--summary": "json"}.items()
    flags = [word for flag, ending in outputs for word in (flag, f"{tmp_path}/out.{ending}")]
    flags += ["--export", f"{tmp_path}/out.csv", "--export", f"{tmp_path}/out.npz"]
    assert run(["rx", f"{tmp_path}/air", *flags]) == 0
    text = capfd.readouterr().err
    assert "tone at +3.000 MHz, -10 dBc, in 2 bursts" in text and "gain step of -3.0 dB" in text
    assert json.loads((tmp_path / "out.json").read_text())["findings"]["gain_step"] == 2
    line = json.loads((tmp_path / "out.jsonl").read_text().splitlines()[0])["findings"]
    with (tmp_path / "out.csv").open() as file:
        row = next(csv.DictReader(file))
    arrays = {name: values[0] for name, values in np.load(tmp_path / "out.npz").items() if name in line}
    for found in (line, row, arrays):
        assert (found["interferer"], float(found["interferer_hz"])) == ("tone", pytest.approx(3e6, abs=200))
    assert line["doppler_hz"] is None and row["doppler_hz"] == "" and np.isnan(arrays["doppler_hz"])


@pytest.mark.parametrize(("name", "rate"), [("wifi-n:mcs=7", None), ("hiperlan2:training.symbols=1", 36)])
def test_a_tone_is_taken_out_of_qam_with_one_training_symbol(name, rate):
    waveform = load_waveform(name)
    sent, samples = send(waveform, 3, rate, 540, snr_db=30, tone_db=-10, tone_hz=2.2e6)
    bursts, _ = receive(waveform, samples, rate_mbps=rate, length=540)
    assert [burst.psdu for burst in bursts] == sent
    assert [burst.snr_db for burst in bursts] == pytest.approx([30] * 3, abs=1)


def test_the_lag_of_tracking_a_fast_channel_is_no_interferer():
    air = {"snr_db": 30, "channel": "hiperlan2-a:unit_gain", "doppler_hz": 2500}
    for seed in (0, 12, 13):
        (burst,), _ = receive(WIFI, send(WIFI, 1, 54, 1000, seed=seed, **air)[1])
        assert burst.findings.in_words().keys() == {"doppler"}


def test_the_snr_is_right_if_the_loop_loses_a_frame_that_the_cleaned_burst_still_gives(shared, monkeypatch):
    monkeypatch.syspath_prepend(shared / "checks")
    impairments = pytest.importorskip("impairments")
    *_, slot = impairments.slots(impairments.CASES["settling 50k/20us"], 54, 29, 55, seed=5)
    (burst,), _ = receive(WIFI, slot.samples)
    assert burst.fcs_ok and burst.snr_db == pytest.approx(29, abs=1.5)


def test_tracking_by_decisions_leaves_out_the_jammed_cells():
    waveform = load_waveform("wifi:pilots.places=[7],pilots.values=[1]")
    samples = send(waveform, 12, 24, 500, snr_db=25, bluetooth_db=-5, bluetooth_duty=1, cfo_hz=5e4, clock_ppm=20)[1]
    assert [burst.cfo_hz for burst in receive(waveform, samples)[0]] == pytest.approx([5e4] * 12, abs=200)
