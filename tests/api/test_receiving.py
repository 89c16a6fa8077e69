import csv
import gc
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from over_the_air import send
from virtual_pluto import radio, virtual_pluto

import testbed
from testbed.api.messages import with_keywords
from testbed.cli import options
from testbed.iq import recording
from testbed.link import flags, reception, rx_run
from testbed.radio.pluto.sink import PlutoSink

pytestmark = pytest.mark.filterwarnings("error::testbed.TestbedWarning")

PLAIN = "wifi:code=none,header=false,framing=raw,window=false,symbols=40,constellation=qpsk"


@pytest.fixture(scope="module")
def heard():
    sent = testbed.transmit(bursts=8, length=120)
    return testbed.propagate(sent, testbed.Air("hiperlan2-a", snr_db=18, cfo_hz=2e4), redraw=True)


@pytest.fixture
def misfit(command):
    """Its data are 1 dB stronger than PLAIN says."""
    testbed.propagate(testbed.transmit(f"{PLAIN},level_db=1", bursts=6), testbed.Air(snr_db=35)).save("loud")
    return "loud"


def warnings_of(call):
    with pytest.warns(testbed.TestbedWarning) as caught:
        call()
    assert {each.filename for each in caught} == {__file__}
    return [str(each.message) for each in caught]


def timeless(value):
    return {key: timeless(each) for key, each in value.items() if key != "seconds"} if type(value) is dict else value


def nearly(value):
    """A file holds the true channel in single precision."""
    if type(value) is dict:
        return {key: nearly(each) for key, each in value.items()}
    return pytest.approx(value, rel=1e-6) if type(value) in (float, list) else value


@pytest.mark.parametrize(("more", "keywords"), [("", {}), ("--no-truth --bursts 7", {"truth": False, "bursts": 7})])
def test_the_numbers_are_those_of_rx(command, heard, more, keywords):
    heard.save("a")
    lines = command(f"rx a -e ls -e lmmse+em --jsonl - --summary a.json --export a.csv {more}").bursts
    for source in ("a", heard, testbed.read("a")):
        stream = testbed.Stream(source, estimators=["ls", "lmmse+em"], **keywords)
        bursts = list(stream)
        summary = timeless(stream.summary()) | {"source": "a"}
        assert summary == nearly(timeless(json.loads(Path("a.json").read_text())))
        assert testbed.Scoreboard(bursts) == stream.scoreboard
        assert stream.scoreboard["ls"].nmse_db == summary["estimators"]["ls"]["nmse_db"]
        for burst, line in zip(bursts, lines, strict=True):
            assert (burst.start, burst.psdu.hex(), burst.simulated) == (line["start"], line["psdu"], True)
            assert (burst.snr_db, burst.cfo_hz) == pytest.approx((line["snr_db"], line["cfo_hz"]), abs=6e-4)
            for name, score in burst.scores.items():
                assert score.unbiased_nmse == pytest.approx(line["estimates"][name]["unbiased_nmse"], rel=1e-5)
                assert np.allclose(score.estimate.response, np.array(line["estimates"][name]["channel"]) @ [1, 1j])

    rows = [row for row in csv.DictReader(Path("a.csv").read_text().splitlines()) if row["estimator"] != "(reference)"]
    for record, row in zip(testbed.records(bursts), rows, strict=True):
        for key, value in timeless(record).items():
            if isinstance(value, str | None):
                assert row[key] == (value or ""), key
            else:
                assert float(row[key] or "nan") == pytest.approx(float(value), rel=1e-9, nan_ok=True), key


def test_every_flag_of_a_group_is_a_keyword():
    assert options.FILE_FLAGS.keys() == flags.FileFlags.__annotations__.keys()
    assert options.RX_FLAGS.keys() == flags.RxFlags.__annotations__.keys()
    assert [name for name in options.RX_FLAGS if name not in testbed.Stream.__doc__] == []


def test_an_array_may_be_at_any_level_or_rate_mirrored_or_at_a_carrier():
    psdus, samples = send(testbed.load_waveform("wifi"), 2, length=100, snr_db=25, cfo_hz=4e4)
    spectrum, half = np.fft.fft(samples), len(samples) // 2
    fast = np.fft.ifft(np.r_[spectrum[:half], np.zeros(3 * len(samples)), spectrum[half:]])
    passband = (fast * 1j ** (np.arange(len(fast)) % 4)).real
    cases = [(samples.tolist(), {}), (1e12 * samples, {}), (fast.conj(), {"sample_rate": "80M", "swap_iq": True})]
    for array, keywords in [*cases, (passband, {"sample_rate": 80e6, "carrier": 20e6})]:
        assert [burst.psdu for burst in testbed.receive(array, **keywords)] == psdus


def test_a_stream_keeps_no_bursts(monkeypatch):
    def n_alive():
        return sum(type(each) is testbed.Burst for each in gc.get_objects())

    for module, name in [(recording, "BLOCK_SAMPLES"), (reception, "BLOCK_SAMPLES")]:
        monkeypatch.setattr(module, name, 1 << 13)
    monkeypatch.setattr(reception, "PIECE_SAMPLES", 1 << 13)
    before, stream = n_alive(), testbed.Stream(testbed.transmit(bursts=100, length=60), estimators="ls")
    assert [n_alive() - before < 40 for burst in stream if burst.number == 90] == [True]


def test_a_stream_is_not_silently_empty_the_second_time(heard):
    stream = testbed.Stream(heard)
    assert len(testbed.records(stream)) == 8
    with pytest.raises(testbed.UsageError, match="only once"):
        testbed.Scoreboard(stream)


def test_a_part_of_a_recording_keeps_its_truth_and_its_gaps(command, heard):
    heard.save("a")
    part = testbed.read("a", 5000, start=int(heard.starts[2]) - 100)
    assert np.array_equal(part.samples, heard.samples[heard.starts[2] - 100 :][:5000])
    assert [(burst.number, burst.reference.is_true) for burst in testbed.receive(part, estimators="ls")] == [
        (2, True),
        (3, True),
    ]
    np.savez("rows.npz", rx=heard.samples[:12_000].reshape(3, -1), fs=20e6)
    with pytest.warns(testbed.TestbedWarning, match="not continuous"):
        testbed.read("rows.npz", time_axis="rows").save("copy")
        assert testbed.read("copy").gaps == [4000, 8000]


def test_the_virtual_pluto_is_a_source_too(monkeypatch):
    sent = testbed.transmit(bursts=2, length=60)
    with virtual_pluto() as emulator:
        tuning = {"frequency": "2.437G", "bandwidth": 4e6}
        with PlutoSink(emulator.uri, radio()) as sink:
            sink.write(sent.samples)
            bursts = testbed.receive(emulator.uri, estimators="ls", bursts=3, score_all=True, **tuning)
            signal = testbed.read(emulator.uri, 9000, frequency=2.437e9, sample_rate=4e6)
            # Snapshots and a chosen gain are routine, and no cause for a warning.
            assert len(testbed.read(emulator.uri, 9000, frequency=2.437e9, sample_rate=20e6).samples) == 9000
            assert testbed.receive(emulator.uri, bursts=1, gain="auto", **tuning)[0].fcs_ok
        assert [(burst.psdu in sent.psdus, burst.simulated) for burst in bursts] == [(True, True)] * 3
        assert (len(signal.samples), signal.frequency_hz) == (9000, 2.437e9)
        assert testbed.receive(signal, bandwidth=4e6)[0].fcs_ok

        monkeypatch.setattr(rx_run, "PATIENCE_S", 0)
        with pytest.raises(testbed.TestbedWarning, match=r"No preamble|No samples"):  # and no silent loop
            list(testbed.Stream(emulator.uri, **tuning))
        for endless in (testbed.receive, testbed.read):
            with pytest.raises(testbed.UsageError, match="never ends"):
                endless(emulator.uri)


def test_a_misfit_is_told_in_every_way(command, misfit):
    said = "the data lie 1.0 dB above their level"
    done = command(f"rx {misfit} --waveform {PLAIN} -e ls --quiet --summary -")
    assert done.err.startswith("testbed: warning: The waveform does not fit") and said in done.err
    assert said in json.loads(done.out)["warnings"][0]

    def leave_early():
        for _ in testbed.Stream(misfit, PLAIN):
            break

    samples = testbed.read(misfit).samples
    for call in (
        leave_early,
        lambda: testbed.receive(samples, PLAIN),
        lambda: testbed.sweep(recordings=misfit, waveform=PLAIN, estimators="ls"),
    ):
        assert [said in text for text in warnings_of(call)] == [True]


def test_a_reference_may_be_an_array_and_says_what_it_changed(misfit):
    sent, bursts = testbed.transmit(f"{PLAIN},level_db=1", bursts=6).samples, []
    [text] = warnings_of(lambda: bursts.extend(testbed.receive(misfit, PLAIN, reference=sent)))
    assert text.startswith("loud: the reference has level_db = 1.00")
    assert [burst.bit_errors for burst in bursts] == [0] * 6


def test_no_bursts_come_with_the_keyword_that_works(heard):
    assert "Bursts decode with swap_iq=True" in warnings_of(lambda: testbed.receive(heard.samples.conj()))[-1]
    with pytest.warns(testbed.TestbedWarning, match="No samples"):
        assert testbed.receive([]) == []


def test_the_scoreboards_warnings_reach_a_program_and_the_csv_file(command):
    command("tx --to a --bursts 2 --length 60 --channel taps:1,0,0,0,0,0,0,0.7 --snr 30")
    texts = warnings_of(lambda: testbed.receive("a", estimators=["ls-dft:taps=3", "fading-tone"]))
    assert [text.split(": ")[1] for text in texts] == [
        "warning for ls-dft:taps=3 on 2 bursts",
        "fading-tone declined 2 bursts",
    ]
    err = command("rx a -e ls-dft:taps=3 --export a.csv --quiet").err
    warning = next(csv.DictReader(Path("a.csv").read_text().splitlines()))["warning"]
    assert "taps" in warning and warning in err


@pytest.mark.parametrize(
    ("waveform", "air"),
    [("wifi", {"tone_db": -12, "tx_iq_gain_db": 1}), ("wifi-n", {}), ("hiperlan2-zp", {}), ("sc-fde:symbols=6", {})],
)
def test_pickled_bursts_give_the_same_estimates(waveform, air):
    signal = testbed.propagate(testbed.transmit(waveform, bursts=1), testbed.Air("taps:1,0.4j", snr_db=25, **air))
    [burst] = testbed.receive(pickle.loads(pickle.dumps(signal)), estimators="lmmse")
    copy = pickle.loads(pickle.dumps(burst))
    assert copy.observation.waveform is burst.observation.waveform and bool(copy.observation.for_blind) == bool(air)
    assert repr(testbed.records([copy])) == repr(testbed.records([burst]))
    for seen in (lambda each: each.observation, lambda each: each.observation.without_training()):
        assert np.array_equal(seen(copy).samples, seen(burst).samples)
    assert np.array_equal(testbed.estimate("lmmse", copy.observation).response, burst.scores["lmmse"].estimate.response)


def test_results_pickle_and_print_in_a_line(heard):
    stream = testbed.Stream(heard, estimators=["ls", "ls+dd:window=5"])
    burst = next(iter(stream))
    score, own = burst.scores["ls+dd:window=5"], testbed.observe(np.ones((9, 52)), noise_var=1)
    results = [heard, burst, burst.observation, burst.reference, burst.findings, score, score.estimate, own]
    results += [score.estimate.track, stream.scoreboard, stream.scoreboard["ls"], stream.waveform]
    for result in results:
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
        assert repr(result).startswith(f"<{type(result).__name__} ") and len(repr(result)) < 120
    assert repr(stream) == "<Stream wifi from the signal, 8 bursts read, closed>"


def test_pandas_takes_records_as_they_are(heard):
    import pandas as pd

    with warnings.catch_warnings(action="ignore"):
        bursts = testbed.receive(heard, estimators=["ls", "fading-tone"])
    table, board = pd.DataFrame(testbed.records(bursts)), testbed.Scoreboard(bursts)
    means = table.groupby("estimator").unbiased_nmse.mean()
    assert 10 * np.log10(means["ls"]) == pytest.approx(board["ls"].nmse_db) and np.isnan(means["fading-tone"])
    assert (table.doppler_hz.dtype, table.fcs_ok.dtype, len(table)) == (float, bool, 16)
    assert pd.DataFrame(board.records()).set_index("estimator").declined_share.to_dict() == {"ls": 0, "fading-tone": 1}


@pytest.mark.parametrize(
    ("source", "keywords", "advice"),
    [
        (np.ones(99), {}, "real-valued; give complex"),
        (np.ones(99, np.int16), {"sample_rate": 20e6}, "real-valued; give complex"),
        (np.ones(99), {"carrier": 1e6}, "give sample_rate="),
        (np.ones((99, 2)), {}, r"of shape \(n,\)"),
        ([1j, np.nan], {}, "NaN"),
        ([1j], {"rate": 20e6}, "the mode in Mb/s.*sample_rate="),
        ([1j], {"rate": "20M"}, "the mode in Mb/s"),
        ([1j], {"waveform": 20e6}, "waveform must be"),
        ([1j], {"sample_rate": 20}, 'try sample_rate="20M"'),
        ([1j], {"samplerate": 20e6}, "did you mean 'sample_rate'"),
        ([1j], {"format": "ci16_le"}, "are for files"),
        ([1j], {"carrier": 1e6}, "give shift="),
        ([1j], {"gain": 30}, "gain= is for a radio"),
        ([1j], {"estimators": [len]}, "by name"),
        ([1j], {"seconds": 0}, "above 0"),
        ([1j], {"seed": -1}, "0 or more"),
        ([1j], {"station": 5}, "must be text"),
        ([1j], {"reference": np.ones(99)}, "the reference is real-valued"),
    ],
)
def test_a_mistake_names_its_fix(source, keywords, advice):
    with pytest.raises(testbed.UsageError, match=advice):
        testbed.receive(source, **keywords)


@pytest.mark.parametrize(
    ("said", "respelt"),
    [
        ("with --format ci16_le --shift -2.5M --swap-iq", 'with format="ci16_le" shift="-2.5M" swap_iq=True'),
        ("decode with no --swap-iq (the spectrum)", "decode with swap_iq=False (the spectrum)"),
        ("--swap-iq --shift 5M", 'swap_iq=True shift="5M"'),
        ("try --variable rx", 'try variable="rx"'),
        ("so --rate and --length are not used.", "so rate= and length= are not used."),
        ("give --iq-channel 1.", "give iq_channel=1."),
        ("run `testbed rx a --rate 6` on a--seed.cf32", "run `testbed rx a --rate 6` on a--seed.cf32"),
    ],
)
def test_messages_name_keywords(said, respelt):
    assert with_keywords(said) == respelt
