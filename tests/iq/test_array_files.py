"""numpy, MATLAB and WAV files."""

import os
import struct
import wave
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from recording_helpers import captures, info_of, load, noise, pairs
from scipy.io import savemat, wavfile

from testbed.common.errors import TestbedError, UsageError
from testbed.iq.options import MissingOption

X, Y = noise(), noise(seed=1)
COUNTS = (pairs(X) * 32768).astype("<i2")
ARRAYS = {
    "complex64": X,
    "big-endian complex128": X.astype(">c16"),
    "column": X[:, None],
    "row": X[None, None, :],
    "two columns": pairs(X),
    "two columns in Fortran order": np.asfortranarray(pairs(X)),
    "two rows": pairs(X).T.copy(),
    "int16": COUNTS,
    "records": COUNTS.view([("re", "<i2"), ("im", "<i2")]),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_numpy_arrays(tmp_path, name):
    np.save(tmp_path / "a.npy", ARRAYS[name])
    np.savez_compressed(tmp_path / "a.npz", rx=ARRAYS[name], note="text", samp_rate=25e6)
    assert np.array_equal(load(tmp_path / "a.npy"), X) and np.array_equal(load(tmp_path / "a.npz"), X)
    assert info_of(tmp_path / "a.npz").sample_rate_hz == 25e6


def test_the_content_counts_and_not_the_name(tmp_path):
    np.save(tmp_path / "a.npy", X)
    assert np.array_equal(load((tmp_path / "a.npy").rename(tmp_path / "a.cf32")), X)
    X.tofile(tmp_path / "b.npy")
    with pytest.raises(TestbedError, match=r"of another kind.*--format"):
        load(tmp_path / "b.npy")
    assert np.array_equal(load(tmp_path / "b.npy", format="cf32_le"), X)


@pytest.mark.parametrize("array", [np.c_[X, Y], np.stack([X, Y])])
def test_complex_columns_or_rows_are_captures(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    assert np.array_equal(captures(tmp_path / "a.npy"), [X, Y])


def test_one_column_can_be_chosen_as_a_channel(tmp_path):
    np.save(tmp_path / "a.npy", np.c_[-X, X])
    assert np.array_equal(load(tmp_path / "a.npy", iq_channel=1), X)


def test_plain_hdf5(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/rx"] = X
    assert np.array_equal(load(tmp_path / "a.h5"), X)


def test_a_real_vector_is_not_guessed_to_be_interleaved(tmp_path):
    np.save(tmp_path / "a.npy", COUNTS.ravel())
    with pytest.raises(MissingOption, match=r"real values.*--format ci16_le"):
        load(tmp_path / "a.npy")
    assert np.array_equal(load(tmp_path / "a.npy", format="ci16_le"), X)


def test_a_cut_off_array_gives_its_whole_samples(tmp_path):
    np.save(tmp_path / "a.npy", X)
    os.truncate(tmp_path / "a.npy", 128 + 8 * 400 + 5)
    assert np.array_equal(load(tmp_path / "a.npy"), X[:400]) and "40%" in info_of(tmp_path / "a.npy").notes[0]


class Marker:
    """Makes a folder if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_no_pickle_is_loaded(tmp_path):
    objects = np.array([Marker(tmp_path / "loaded")])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", objects)
    np.savez(tmp_path / "b.npz", objects, X)
    for name in ("a.npy", "a.npz"):
        with pytest.raises(TestbedError, match="pickled"):
            load(tmp_path / name)
    assert np.array_equal(load(tmp_path / "b.npz"), X) and not (tmp_path / "loaded").exists()


def test_an_archive_that_unpacks_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.iq.formats.binary.MAX_UNPACKED_BYTES", 1000)
    np.savez_compressed(tmp_path / "a.npz", X)
    with pytest.raises(TestbedError, match="limit of 1,000 bytes"):
        load(tmp_path / "a.npz")


def save_hdf5(path, variables):
    """As `save -v7.3` does: after a text header, with the axes reversed and complex values as records."""
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(group, table):
            for name, value in table.items():
                if isinstance(value, dict):
                    put(group.create_group(name), value)
                    continue
                if isinstance(value, np.ndarray) and value.dtype == object:
                    cells = file.require_group("#refs#").create_group(name)
                    put(cells, {str(number): cell for number, cell in enumerate(value)})
                    group[name] = np.array([[cell.ref] for cell in cells.values()], h5py.ref_dtype)
                    group[name].attrs["MATLAB_class"] = np.bytes_("cell")
                    continue
                is_text = isinstance(value, str)
                array = np.atleast_2d(np.array([ord(c) for c in value], "u2") if is_text else value).T
                if array.dtype.kind == "c":
                    array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
                dataset = group.create_dataset(name, data=array, compression="gzip")
                dataset.attrs["MATLAB_class"] = np.bytes_("char" if is_text else "double")

        put(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.fixture(params=["5", "7", "7.3"])
def mat(request, tmp_path):
    def save(**variables):
        if request.param == "7.3":
            save_hdf5(tmp_path / "a.mat", variables)
        else:
            savemat(tmp_path / "a.mat", variables, do_compression=request.param == "7")
        return tmp_path / "a.mat"

    return save


def test_matlab_finds_the_samples_and_their_rate(mat):
    path = mat(t=np.arange(1000.0), rx=X[:, None].astype(complex), Fs=40e6, title="bench")
    assert np.array_equal(load(path), X) and info_of(path).sample_rate_hz == 40e6
    path = mat(capture={"data": X, "SampleRate": 25e6})
    assert np.array_equal(load(path), X) and info_of(path).sample_rate_hz == 25e6
    assert np.array_equal(load(mat(Q=X.imag, I=X.real)), X)
    assert np.array_equal(load(mat(counts=COUNTS)), X)


def test_matlab_asks_which_variable(mat):
    path = mat(sent=Y[:500], heard=X, a=Y.real, b=Y.imag)
    with pytest.raises(MissingOption, match="try --variable heard") as raised:
        load(path)
    assert raised.value.choices == ("heard", "sent")
    assert np.array_equal(load(path, variable="sent"), Y[:500]) and np.array_equal(load(path, variable="a,b"), Y)
    with pytest.raises(UsageError, match="did you mean 'heard'"):
        load(path, variable="herd")
    with pytest.raises(TestbedError, match="no vector or matrix"):
        load(mat(title="bench"))


def test_matlab_columns_are_captures_even_if_they_outnumber_the_rows(mat):
    assert np.array_equal(captures(mat(rx=np.c_[X, Y])), [X, Y])
    wide = noise(200 * 300).reshape(200, 300)
    assert np.array_equal(captures(mat(rx=wide)), wide.T)


def test_all_cells_are_captures(mat):
    path = mat(runs=np.array([X, Y[:500]], object), fs=25e6)
    for variable in (None, "runs", "runs{:}"):
        first, second = captures(path, variable=variable)
        assert np.array_equal(first, X) and np.array_equal(second, Y[:500])
    assert np.array_equal(load(path, variable="runs{2}"), Y[:500]) and np.array_equal(load(path, iq_channel=0), X)


def test_the_rate_beside_the_samples_counts_and_others_that_differ_are_refused(mat):
    path = mat(tx={"data": Y, "fs": 20e6}, rx={"data": X, "fs_MHz": 40.0}, other=X)
    assert info_of(path, variable="rx.data").sample_rate_hz == 40e6
    with pytest.raises(MissingOption, match=r"20 MS/s in tx.fs, 40 MS/s in rx.fs_MHz.*--sample-rate"):
        load(path, variable="other")
    assert info_of(path, variable="other", sample_rate_hz=25e6).sample_rate_hz == 25e6


@pytest.mark.parametrize("place", ["dataset", "/", "run", "run/rx"])
def test_a_scalar_rate_anywhere_in_hdf5(tmp_path, place):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["run/rx"] = X
        file["run/loop"] = file["run"]
        (file if place == "dataset" else file[place].attrs)["fs" if place == "dataset" else "Sample rate (Hz)"] = 25e6
    assert np.array_equal(load(tmp_path / "a.h5"), X) and info_of(tmp_path / "a.h5").sample_rate_hz == 25e6


def snapshots(n_snapshots, length, n_bursts):
    """Noise, with a loud stretch at a random place in some of the rows."""
    matrix, rng = noise(n_snapshots * length).reshape(n_snapshots, length), np.random.default_rng(2)
    for row in matrix[:n_bursts]:
        first = rng.integers(length - 100)
        row[first : first + 100] *= 64
    return matrix


@pytest.mark.parametrize(("n_bursts", "turned"), [(1, False), (400, True)])
def test_bursts_show_which_way_time_runs(tmp_path, mat, n_bursts, turned):
    rows = snapshots(400, 300, n_bursts)
    np.save(tmp_path / "a.npy", rows.T if turned else rows)
    for path in (tmp_path / "a.npy", mat(rx=rows.T if turned else rows)):
        assert np.array_equal(captures(path), rows)
        assert f"along its {'columns' if turned else 'rows'}, where its bursts lie" in info_of(path).notes[0]


def test_a_matrix_that_does_not_show_its_time_axis_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("testbed.iq.formats.matrix._BAND_VALUES", 10_000)
    monkeypatch.setattr("testbed.iq.formats.matrix._SHORT_LINE", 150)
    same = np.tile(noise(200), (300, 1))  # alike from row to row, which is no sign of time
    np.save(tmp_path / "a.npy", same)
    assert (
        "do not show which way time runs; if that is wrong, give --time-axis rows"
        in info_of(tmp_path / "a.npy").notes[0]
    )
    assert np.array_equal(captures(tmp_path / "a.npy", time_axis="rows"), same)
    assert np.array_equal(captures(tmp_path / "a.npy", time_axis="columns"), same.T)
    np.save(tmp_path / "a.npy", snapshots(400, 300, 9))
    assert "seem to lie along its rows" in info_of(tmp_path / "a.npy", time_axis="columns").notes[0]


def test_matlab_version_4(tmp_path):
    savemat(tmp_path / "a.mat", {"rx": X}, format="4")
    assert np.array_equal(load(tmp_path / "a.mat"), X)


def test_hdf5_does_not_lead_to_other_files(tmp_path):
    save_hdf5(tmp_path / "other.mat", {"rx": X})
    pairs(X).tofile(tmp_path / "other.bin")
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file["rx"] = h5py.ExternalLink(tmp_path / "other.mat", "rx")
    with pytest.raises(TestbedError, match="no vector or matrix"):
        load(tmp_path / "a.mat")
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("rx", (1000, 2), float, external=[(tmp_path / "other.bin", 0, 16_000)])
    with pytest.raises(TestbedError, match="another file"):
        load(tmp_path / "a.mat")


@pytest.mark.parametrize(
    "stored", [COUNTS, COUNTS.astype("<i4") << 16, pairs(X), pairs(X).astype("f4"), (pairs(X) * 128 + 128).astype("u1")]
)
def test_wav(tmp_path, stored):
    wavfile.write(tmp_path / "a.wav", 20_000_000, stored)
    assert np.allclose(load(tmp_path / "a.wav"), X, rtol=0, atol=0.006 if stored.itemsize == 1 else 0)
    assert info_of(tmp_path / "a.wav").sample_rate_hz == 20e6


def test_wav_of_24_bits_and_of_one_channel(tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, 3, 96_000, 0, "NONE", ""))
        file.writeframes(b"".join(int(v * 2**23).to_bytes(3, "little", signed=True) for v in pairs(X).ravel()))
    assert np.array_equal(load(tmp_path / "a.wav"), X)
    wavfile.write(tmp_path / "a.wav", 48_000, COUNTS[:, 0])
    with pytest.raises(MissingOption, match=r"real-valued.*give --carrier"):
        load(tmp_path / "a.wav")


@pytest.mark.parametrize(("size", "tail"), [(4000, b"LIST\4\0\0\0INFO"), (0, b""), (0xFFFFFFFF, b""), (9000, b"")])
def test_wav_with_other_chunks_or_an_unfinished_header(tmp_path, size, tail):
    layout = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 2, 1000, 4000, 4, 16)
    head = b"RIFF\0\0\0\0WAVE" + layout + b"auxi\3\0\0\0abc\0data" + struct.pack("<I", size)
    (tmp_path / "a.wav").write_bytes(head + COUNTS.tobytes() + tail)
    assert np.array_equal(load(tmp_path / "a.wav"), X)


def test_matlab_cells_and_arrays_of_structures(tmp_path):
    savemat(tmp_path / "a.mat", {"runs": np.array([X, Y[:500]], object), "s": np.array([(X,), (Y,)], [("iq", object)])})
    assert np.array_equal(load(tmp_path / "a.mat", variable="runs{2}"), Y[:500])
    assert np.array_equal(load(tmp_path / "a.mat", variable="s(2).iq"), Y)


@pytest.mark.parametrize("version", ["4.2c_SOL2", "6.1_SOL2", "6.5.1_GLNX86", "7.1_GLNX86", "7.4_GLNX86"])
def test_files_that_matlab_itself_wrote(version):
    """scipy ships them with its own tests."""
    path = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data" / f"testcomplex_{version}.mat"
    if not path.exists():
        pytest.skip("scipy was installed without its test data")
    assert np.allclose(load(path), np.exp(1j * np.pi / 4 * np.arange(9)), atol=1e-7)
