import json
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager

import numpy as np
import pytest
import sigmf
from recording_helpers import captures, info_of, load, noise, write_sigmf

from testbed.common.errors import TestbedError, UsageError
from testbed.iq.open import open_sink
from testbed.iq.stream import StreamInfo
from testbed.iq.writers import files_written

X = noise()
INFO = StreamInfo(
    sample_rate_hz=20e6, frequency_hz=2.437e9, simulated=True, description="é]", transmission={"seed": 3, "length": 100}
)
NAMES = ["a.sigmf-meta", "a.sigmf", "a.npy", "a.cf32"]


def save(path, samples=X, **options):
    with open_sink(path, INFO, **options) as sink:
        sink.write(samples[:400])
        sink.write(samples[400:], gap=True)
    return path


@pytest.mark.parametrize("name", ["a", "snr-7.5", "a.sigmf-meta", "a.sigmf-data", "a.sigmf"])
@pytest.mark.parametrize("datatype", ["cf32_le", "ci16_le"])
def test_sigmf_is_valid_and_keeps_gaps_and_what_was_sent(tmp_path, name, datatype):
    path = save(tmp_path / name, X.astype(np.complex128), format=datatype)
    theirs = sigmf.fromfile(path if name == "a.sigmf" else next(tmp_path.glob("*.sigmf-meta")))
    theirs.validate()
    assert theirs.get_global_field("core:datatype") == datatype and np.array_equal(theirs.read_samples(), X)
    assert [capture["core:sample_start"] for capture in theirs.get_captures()] == [0, 400]
    assert [len(run) for run in captures(path)] == [400, 600]
    assert vars(info_of(path)) == vars(INFO) | {"name": str(path), "n_samples": 1000}
    assert len(list(tmp_path.iterdir())) == (1 if name == "a.sigmf" else 2)


@pytest.mark.parametrize("name", ["a", "a.sigmf-data", "a.npy", "a.ci16"])
def test_the_files_of_a_recording_are_known_beforehand(tmp_path, name):
    expected = set(files_written(tmp_path / name))
    save(tmp_path / name)
    assert set(tmp_path.iterdir()) == expected


def test_a_dash_is_standard_output(capfdbinary):
    save("-")
    assert capfdbinary.readouterr().out == X.tobytes()


def test_numpy_and_raw_files(tmp_path):
    assert np.array_equal(np.load(save(tmp_path / "a.npy")), X)
    assert save(tmp_path / "a.bin", format="cf32").read_bytes() == X.tobytes()
    peaks = np.array([0.5 - 0.25j, 1 - 1j, 1.5, 0, 0])
    assert np.fromfile(save(tmp_path / "a.sc16", peaks), "<i2")[:5].tolist() == [16384, -8192, 32767, -32768, 32767]
    assert np.fromfile(save(tmp_path / "a.cu8", peaks), "u1")[:5].tolist() == [192, 96, 255, 0, 255]


def test_what_cannot_be_written(tmp_path):
    with pytest.raises(TestbedError, match="beyond the full scale"):
        save(tmp_path / "a.ci16", X * 2048)
    with pytest.raises(UsageError, match="holds ci8 samples"):
        save(tmp_path / "a.ci8", format="cf32_le")
    with pytest.raises(UsageError, match=r"cannot write samples as \.wav"):
        save(tmp_path / "a.wav", format="ci16_le")
    with pytest.raises(TestbedError, match="no folder"):
        save(tmp_path / "absent" / "a.cf32")
    with pytest.raises(UsageError, match="is a folder"):
        save(tmp_path)


@pytest.mark.parametrize("name", NAMES)
def test_overwriting_needs_force_and_never_touches_the_input(tmp_path, name):
    path = save(tmp_path / name)
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(UsageError, match="--force"):
        save(path, -X)
    with pytest.raises(UsageError, match="is the input"):
        save(path, -X, force=True, inputs=["tcp://127.0.0.1:1", ".", f"{tmp_path}/../{tmp_path.name}/{name}"])
    assert before == {file: file.read_bytes() for file in tmp_path.iterdir()}
    assert np.array_equal(np.concatenate(captures(save(path, -X[:500], force=True))), -X[:500])


def test_the_input_is_known_by_any_of_its_names(tmp_path):
    (tmp_path / "link.cf32").symlink_to(save(tmp_path / "b.cf32"))
    write_sigmf(tmp_path / "a", X.tobytes(), dataset="b.cf32")
    for output, source in (("a", "a.sigmf-data"), ("a.sigmf-data", "a"), ("link.cf32", "b.cf32"), ("b.cf32", "a")):
        with pytest.raises(UsageError, match="is the input"):
            save(tmp_path / output, force=True, inputs=[tmp_path / source])


def test_recordings_survive_sigkill(tmp_path):
    script = """if True:
        import os, signal, sys, numpy
        from testbed.iq.open import open_sink
        from testbed.iq.stream import StreamInfo
        sinks = [open_sink(name, StreamInfo(sample_rate_hz=1e6)) for name in sys.argv[1:]]
        for sink in sinks:
            sink.write(numpy.full(10, 0.5))
            sink.write(numpy.full(7, 0.5j), gap=True)
        os.kill(os.getpid(), signal.SIGKILL)"""
    assert subprocess.run([sys.executable, "-c", script, *NAMES], cwd=tmp_path).returncode == -signal.SIGKILL
    for name in NAMES:
        runs = captures(tmp_path / name)
        assert np.concatenate(runs).tolist() == [0.5] * 10 + [0.5j] * 7 and len(runs) == 1 + ("sigmf" in name)
    assert len(np.load(tmp_path / "a.npy")) == 17


@contextmanager
def room_for(n_bytes):
    """As on a full disk, a write stops short and the next one fails."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("name", NAMES)
def test_a_full_disk_leaves_all_that_fitted(tmp_path, name):
    with pytest.raises(TestbedError, match="cannot write"), room_for(5003), open_sink(tmp_path / name, INFO) as sink:
        sink.write(X)
    assert np.array_equal(load(tmp_path / name), X[: 609 if name == "a.npy" else 625])
    assert info_of(tmp_path / name).notes == () and not list(tmp_path.glob(".*"))


def test_every_one_of_many_gaps_is_stored(tmp_path):
    with open_sink(tmp_path / "a", INFO) as sink:
        for sample in X[:260]:
            sink.write(sample[None], gap=True)
    stored = json.loads((tmp_path / "a.sigmf-meta").read_text())["captures"]
    assert [capture["core:sample_start"] for capture in stored] == list(range(260))
