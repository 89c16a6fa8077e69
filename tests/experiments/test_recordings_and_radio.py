import math

import numpy as np
import pytest
from sweep_helpers import interval, measure, rows_of, sweep_file, value
from virtual_pluto import setting, virtual_pluto

import testbed
from testbed.cli.main import run
from testbed.common.errors import UsageError
from testbed.experiments.report import warnings
from testbed.experiments.sweepfile import load_sweep
from testbed.link.reception import Reception
from testbed.link.rx_settings import RxSettings
from testbed.radio.emulator.attributes import TX_POWERDOWN

SIMULATION = 'estimators = ["ls", "lmmse"]\nchannel = "hiperlan2-a"\nsnr_db = "0..30 by 10"\nsymbols = [20, 50]\n'


@pytest.fixture(scope="module")
def recordings(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recordings")
    for name, snr_db, n_bursts in (("far", 15, 12), ("near", 25, 8)):
        flags = f"--snr {snr_db} --bursts {n_bursts} --seed 3 --length 300 -q".split()
        assert run(["tx", "--to", str(folder / f"{name}.sigmf-data"), *flags]) == 0
    (folder / "notes.txt").write_text("Taken in the corridor.")
    return folder


def test_a_folder_gives_a_point_for_each_recording_and_one_for_all(tmp_path, recordings):
    results = measure(tmp_path, 'estimators = "ls"', recordings=str(recordings))
    places = [point.place["recording"] for point in results.sweep.points]
    assert places == ["far.sigmf-meta", "near.sigmf-meta", "all"]
    assert [interval(results, "ls", recording=name).bursts for name in places] == [12, 8, 20]
    for name, snr_db in zip(places, (15, 25), strict=False):
        assert value(results, "ls", recording=name) == pytest.approx(-snr_db - 10 * math.log10(2 * 64 / 52), abs=1)
        assert value(results, "known-data", recording=name) < value(results, "ls", recording=name) - 15
    assert value(results, "ls", "fer", recording="all") == 0
    assert any(note.startswith("left out") and "notes.txt" in note for note in results.sweep.notes)
    assert results.simulated


@pytest.mark.parametrize("truth", [True, False])
def test_a_sweep_and_rx_give_the_same_nmse(tmp_path, recordings, truth):
    path, names = str(recordings / "far.sigmf-meta"), ("ls", "lmmse+em", "lmmse+em:window=20")
    results = measure(tmp_path, "", estimators=list(names), recordings=path, truth=truth)
    with Reception(RxSettings(path, estimators=names, use_truth=truth)) as reception:
        reception.run()
    for name, standing in reception.scoreboard.standings().items():
        assert standing.true_bursts == 12 * truth
        low_db = -math.inf if standing.is_bound else standing.low_db
        assert interval(results, name) == pytest.approx((standing.nmse_db, low_db, standing.high_db, 12))
        assert value(results, name, "median_nmse_db") == pytest.approx(standing.median_nmse_db, abs=0.01)


def test_a_mean_that_is_lost_in_the_noise_is_given_as_a_bound(tmp_path, recordings):
    results = measure(tmp_path, 'estimators = "lmmse+em"', recordings=str(recordings / "near.sigmf-meta"), truth=False)
    true = measure(tmp_path, 'estimators = "lmmse+em"', recordings=str(recordings / "near.sigmf-meta"))
    assert interval(results, "lmmse+em").is_bound and value(results, "lmmse+em") > value(true, "lmmse+em")
    assert "only an upper bound" in next(warnings(results))


def test_it_warns_that_failed_foreign_frames_are_left_out(tmp_path):
    (tmp_path / "note").write_bytes(bytes(range(256)) * 40)
    flags = ["--payload", tmp_path / "note", "--length", 260, "--channel", "hiperlan2-a", "--redraw", "--snr", 6, "-q"]
    assert run(["tx", "--to", str(tmp_path / "foreign"), *map(str, flags)]) == 0
    results = measure(tmp_path, 'estimators = "ls"', recordings=str(tmp_path / "foreign.sigmf-meta"))
    n_heard, n_known = (interval(results, "ls", metric).bursts for metric in ("fer", "ber"))
    assert any(f"not known in {n_heard - n_known} of {n_heard} bursts" in line for line in warnings(results))
    assert interval(results, "known-data", "fer").bursts == 0


def test_the_file_of_a_simulation_runs_over_recordings(tmp_path, recordings, capsys):
    path = sweep_file(tmp_path, SIMULATION + "trials = 5")
    assert (
        run(["sweep", str(path), "--out", str(tmp_path), "--recordings", f"{recordings}/n*-meta", "--workers=1"]) == 0
    )
    assert "the file's channel, snr_db, symbols are not used" in capsys.readouterr().err
    rows = rows_of(tmp_path / "results.csv")
    assert {(row["recording"], row["bursts"]) for row in rows} == {("near.sigmf-meta", "5")}
    assert (tmp_path / "plots.png").exists()


def test_a_changed_recording_is_read_anew_and_a_bad_one_is_refused(tmp_path):
    def key():
        return load_sweep(sweep_file(tmp_path, 'estimators = "ls"\nrecordings = "a.cf32"')).jobs[0].key

    (tmp_path / "a.cf32").write_bytes(bytes(800))
    before = key()
    (tmp_path / "a.cf32").write_bytes(bytes(1600))
    assert key() != before
    (tmp_path / "a.bin").write_bytes(bytes(range(256)) * 8)
    with pytest.raises(UsageError, match=r"a\.bin.* format"):
        load_sweep(sweep_file(tmp_path, 'estimators = "ls"\nrecordings = "a.bin"'))


def test_other_peoples_recordings_are_not_called_simulated(tmp_path, shared):
    pattern = shared / "recordings" / "other-transmitters" / "gnuradio-rate1*.ci16"
    results = measure(tmp_path, 'estimators = ["ls", "lmmse+em"]\ntrials = 3', recordings=str(pattern))
    assert interval(results, "ls", recording="all").bursts == 6
    assert value(results, "lmmse+em", "fer", recording="all") == 0
    assert not results.simulated


def test_a_radio_steps_its_gain_counts_what_is_lost_and_ends_silent(tmp_path, capsys):
    (tmp_path / "radio.toml").write_text(
        'frequency = "2.437G"\nbandwidth = "4M"\ntimeout_s = 60\nrx.buffer_samples = 16384'
    )
    path = sweep_file(tmp_path, SIMULATION.replace("[20, 50]", "20") + "trials = 12")
    with virtual_pluto(snr_db=30) as pluto:
        changes = ["--set=profile=radio.toml", "--set=tx_gain_db=[-80,-40,-30]"]
        assert run(["sweep", str(path), "--out", str(tmp_path / "out"), "--radio", pluto.uri, *changes]) == 0
        assert setting(pluto, TX_POWERDOWN) == 1
    assert "no burst was received at tx_gain_db = -80" in capsys.readouterr().err
    rows = [row for row in rows_of(tmp_path / "out" / "results.csv") if row["estimator"] == "ls"]
    found = {(row["metric"], int(row["tx_gain_db"])): float(row["value"]) for row in rows}
    assert [found["lost", gain] for gain in (-80, -40, -30)] == [1, 0, 0]
    assert found["measured_snr_db", -30] == pytest.approx(30, abs=1.5)
    assert found["nmse_db", -40] - found["nmse_db", -30] == pytest.approx(10, abs=1.5)
    assert {(row["simulated"], row["bursts"]) for row in rows} == {("true", "12")}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tx_gain_db = -40", "'frequency' is missing"),
        ('frequency = "2.4G"', "'tx_gain_db' is missing"),
        ('frequency = "2.4G"\ntx_gain_db = [-40, 10]', "'tx_gain_db' is 10"),
        ('frequency = "2.4G"\ntx_gain_db = -40\nplots = "trace"', "'plots' is 'trace'"),
    ],
)
def test_a_mistake_is_found_before_the_radio_is_touched(tmp_path, capsys, text, message):
    with virtual_pluto() as pluto:
        path = sweep_file(tmp_path, f'estimators = "ls"\nradio = "{pluto.uri}"\n{text}')
        assert run(["sweep", str(path), "--out", str(tmp_path / "out")]) == 2
        assert not pluto.radio.attributes.writes
    assert message in capsys.readouterr().err


def test_the_first_trials_of_a_recording_count_the_bursts_that_were_lost_among_them(tmp_path, command):
    command("tx --to a.npy --bursts 20 --length 100 --snr 30")
    starts = [burst["start"] for burst in command("rx a.npy --jsonl -").bursts]
    samples = np.load("a.npy")
    for number in (1, 3, 12, 15):
        samples[starts[number] - 20 : starts[number + 1] - 20] = 0
    np.save("a.npy", samples)
    for trials, n_sent, n_lost in ((100, 20, 4), (6, 8, 2), (1, 1, 0)):
        results = measure(tmp_path, 'estimators = "ls"\nrecordings = "a.npy"', trials=trials)
        found = interval(results, "ls", "fer")
        assert (found.bursts, found.value) == (n_sent, n_lost / n_sent)


def test_a_faint_tone_is_removed_from_a_recording_as_rx_removes_it(tmp_path, command):
    command("tx --to a.sigmf-meta --bursts 6 --rate 12 --length 300 --snr 35 --tone -34")
    board = testbed.Scoreboard(testbed.receive("a.sigmf-meta", estimators=["lmmse+em"]))
    results = measure(tmp_path, 'estimators = "lmmse+em"\nrecordings = "a.sigmf-meta"')
    assert value(results, "lmmse+em") == pytest.approx(board["lmmse+em"].nmse_db, abs=0.01)
