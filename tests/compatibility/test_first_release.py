"""What users wrote for the first release, and what they stored with it, works as it did.

A later release may add names, and may measure a little differently. It may not drop or rename anything.
"""

import contextlib
import csv
import io
import json
import shutil
import sys
from pathlib import Path

import forking
import numpy as np
import pytest
from compatibility import program
from scipy.io import loadmat

import testbed
from testbed.cli.main import run as run_command
from testbed.radio.pluto.settings import load_profile

STORED = Path(__file__).parent / "release-1"
NAMES = json.loads((STORED / "names.json").read_text())
# How far a measurement may move as the receiver improves; None is any distance. Whatever is not named here is exact.
MARGINS = {"snr_db": 1, "evm_db": 1, "estimator_evm_db": 1, "level_dbfs": 0.2, "cfo_hz": 400, "start": 1}
MARGINS |= dict.fromkeys(["nmse_db", "track_nmse_db", "gain_nmse_db"], 2)
MARGINS |= dict.fromkeys(["clock_ppm", "floor_db", "seconds", "ber", "raw_ber", "description"])
MARGINS |= dict.fromkeys(["channel", "reference", "track", "gain"])  # their phase and timing are the receiver's choice


def run(line):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert run_command(line.split()) == 0
    return printed.getvalue()


def assert_keeps(now, then, key="", where=""):
    """`now` has all the keys of `then`, with values of the same kind and shape that agree within MARGINS."""
    where, margin = f"{where}/{key}", MARGINS.get(key, 1e-5)
    if isinstance(then, dict):
        assert not then.keys() - now.keys(), where
        for name in then:
            assert_keeps(now[name], then[name], name, where)
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for pair in zip(now, then, strict=True):
            assert_keeps(*pair, key, where)
    elif isinstance(then, int | float | complex) and not isinstance(then, bool):
        assert isinstance(now, int | float | complex | np.number), where
        assert np.isnan(now) == np.isnan(then), where
        assert margin is None or not abs(now - then) > margin, where
    else:
        assert now == then or (margin is None and type(now) is type(then)), where


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def copy(folder, *patterns):
    for pattern in patterns:
        for path in STORED.glob(pattern):
            shutil.copy(path, folder)
    return contextlib.chdir(folder)


def in_own_process(code, folder):
    """A plug-in's estimators would stay registered for the tests that follow."""
    prelude = f"import sys; sys.path.append({str(STORED.parent)!r}); import program, testbed.cli.main as cli\n"
    done = forking.run([sys.executable, "-c", prelude + code], cwd=folder)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def received(tmp_path_factory):
    """A folder with what today's receiver makes of the stored recordings."""
    folder = tmp_path_factory.mktemp("received")
    with copy(folder, "plugin.py", *(f"{name}.sigmf-*" for name in program.RECORDINGS)):
        in_own_process("program.receive(lambda line: cli.run(line.split()) and sys.exit(line))", folder)
    return folder


@pytest.mark.parametrize("name", [*program.RECORDINGS, "marked", "results"])
def test_recordings_give_the_same_json_lines(received, name):
    assert_keeps(lines(received / f"{name}.jsonl"), lines(STORED / f"{name}.jsonl"))


def test_a_recording_with_annotations_replays(tmp_path):
    with copy(tmp_path, "marked.sigmf-*"):
        run("rx marked --jsonl marked.jsonl")
    assert_keeps(lines(tmp_path / "marked.jsonl"), lines(STORED / "marked.jsonl"))


@pytest.mark.parametrize(("name", "load"), [("results.npz", np.load), ("results.mat", loadmat)])
def test_exported_variables_keep_their_names_types_and_shapes(received, name, load):
    now, then = ({key: value for key, value in load(at / name).items() if key[0] != "_"} for at in (received, STORED))
    for key, value in then.items():
        assert (now[key].dtype.kind, now[key].shape) == (value.dtype.kind, value.shape), key
        if value.dtype.kind != "O":  # MATLAB's cells
            assert_keeps(now[key].tolist(), value.tolist(), key)


def test_the_csv_file_keeps_its_columns_and_rows(received):
    for now, then in zip(rows(received / "results.csv"), rows(STORED / "results.csv"), strict=True):
        for key, text in then.items():
            assert bool(now[key]) == bool(text), key
            if key in MARGINS and text:
                assert_keeps(float(now[key]), float(text), key)
            elif not key.startswith(("re_", "im_")):
                assert now[key] == text, key


def test_the_pcap_file_holds_the_same_frames(received):
    now, then = ((folder / "results.pcap").read_bytes() for folder in (received, STORED))
    assert now[:24] == then[:24]
    assert all(bytes.fromhex(burst["psdu"]) in now for burst in lines(STORED / "wifi.jsonl"))


def test_the_same_commands_and_waveform_files_send_the_same_samples(tmp_path):
    with copy(tmp_path, "*.toml"):
        program.send(run)
    for name in program.RECORDINGS:
        now, then = (np.fromfile(folder / f"{name}.sigmf-data", np.int16) for folder in (tmp_path, STORED))
        gain = np.std(now) / np.std(then)  # the release misjudged the power of some waveforms a little
        assert gain == pytest.approx(1, abs=0.03), name
        assert np.std(now - gain * then) < 0.003 * np.std(then), name  # far below the noise, which is the same too


@pytest.mark.parametrize("path", sorted(STORED.glob("presets/*.toml")), ids=lambda path: path.stem)
def test_a_saved_preset_sends_what_its_name_does(path, tmp_path):
    for name, waveform in {"file": path, "name": path.stem}.items():
        run(f"tx --to {tmp_path / name}.cf32 --waveform {waveform} --bursts 1")
    assert (tmp_path / "file.cf32").read_bytes() == (tmp_path / "name.cf32").read_bytes()


def test_every_key_of_a_radio_profile_is_read():
    expected = {"frequency_hz": 2.437e9, "sample_rate_hz": 4e6, "rf_bandwidth_hz": 3.5e6, "timeout_s": 7}
    expected |= {"reconnect_s": 12, "tx_gain_db": -25, "backoff_db": 4, "cyclic": False, "rx_gain_db": 33}
    expected |= {"buffer_samples": 65536, "continuous": False, "quadrature_tracking": False}
    expected |= {"tx_xo_correction_hz": 40000100, "rx_xo_correction_hz": 39999900}
    assert_keeps(vars(load_profile(STORED / "profile.toml")), expected)


@pytest.mark.parametrize("is_resumed", [False, True])
def test_a_sweep_gives_the_same_tables_also_in_its_old_folder(is_resumed, tmp_path, monkeypatch):
    if is_resumed:
        shutil.copytree(STORED / "swept", tmp_path / "swept")
        monkeypatch.setattr("testbed.experiments.plots.draw", lambda results: None)  # the other case draws them
    with copy(tmp_path, "sweep.toml"):
        program.sweep(run)
    for table in ("results.csv", "traces.csv"):
        now, then = rows(tmp_path / "swept" / table), rows(STORED / "swept" / table)
        assert not then[0].keys() - now[0].keys()
        places = [key for key in then[0] if key not in ("value", "low", "high", "bursts")]
        values = {tuple(map(row.get, places)): row["value"] for row in now}
        for row in then:
            value = values[tuple(map(row.get, places))]
            if (row["panel"], row["estimator"], row["metric"]) == ("ideal", "ls", "nmse_db"):
                assert float(value) == pytest.approx(float(row["value"]), abs=0.01)
    now, then = (json.loads((folder / "swept/settings.json").read_text()) for folder in (tmp_path, STORED))
    assert not then.keys() - now.keys()


def test_every_command_keeps_its_flags():
    now = program.flags(run)
    assert not [(command, flag) for command, old in NAMES["flags"].items() for flag in old if flag not in now[command]]


def test_every_estimator_keeps_its_options():
    now = program.estimators(run)
    assert all(set(options) <= set(now[name]) for name, options in NAMES["estimators"].items())


def test_the_python_names_give_what_they_gave(tmp_path):
    assert all(name in testbed.__all__ and getattr(testbed, name) for name in NAMES["all"])
    with copy(tmp_path, "plugin.py", "every-key.toml", "wifi.sigmf-data"):
        code = "import json, numpy; print(json.dumps(program.notebook(), default=numpy.generic.item))"
        assert_keeps(json.loads(in_own_process(code, tmp_path)), NAMES["notebook"])
