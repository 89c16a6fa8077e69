"""Real passband recordings, and I and Q in two files."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from recording_helpers import info_of, joined, load, noise, write_sigmf
from scipy.io import savemat, wavfile

from testbed.common.errors import UsageError
from testbed.iq.open import SourceOptions, open_source
from testbed.iq.options import MissingOption
from testbed.iq.resample import Resampled

X = noise(300)
RATE_HZ = 48_000
TIMES_S = np.arange(5000) / RATE_HZ
INSIDE = slice(1100, -1100)  # the filter has settled


def envelope(offset_hz):
    return 0.5 * np.exp(2j * np.pi * offset_hz * TIMES_S + 1j)


def passband(carrier_hz, offset_hz=700):
    return (envelope(offset_hz) * np.exp(2j * np.pi * carrier_hz * TIMES_S)).real


def saved(folder, name, values):
    """Returns the path, and the options that it needs."""
    path, counts = folder / name, np.rint(np.nan_to_num(values) * 32768).astype("<i2")
    writers = {
        ".wav": lambda: wavfile.write(path, RATE_HZ, counts),
        ".npy": lambda: np.save(path, values),
        ".mat": lambda: savemat(path, {"y": values, "Fs": RATE_HZ}),
        ".csv": lambda: np.savetxt(path, np.c_[TIMES_S[: len(values)], values], "%.9g", ",", header="time (s),volts"),
        ".sigmf-meta": lambda: write_sigmf(path, counts, "ri16_le", sample_rate=RATE_HZ),
        ".pcm": lambda: counts.tofile(path),
    }
    writers[path.suffix]()
    return path, {".npy": {"sample_rate_hz": RATE_HZ}, ".pcm": {"sample_rate_hz": RATE_HZ, "format": "int16"}}.get(
        path.suffix, {}
    )


ENDINGS = ["wav", "npy", "mat", "csv", "sigmf-meta", "pcm"]


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_passband_recording_gives_its_envelope(tmp_path, ending):
    path, options = saved(tmp_path, f"a.{ending}", passband(9000))
    assert np.allclose(load(path, carrier_hz=9000, **options)[INSIDE], envelope(700)[INSIDE], atol=2e-4)
    assert info_of(path, carrier_hz=9000, **options).frequency_hz == 9000
    if ending != "pcm":
        with pytest.raises(MissingOption, match="passband recording; give --carrier"):
            load(path)


@settings(max_examples=20)
@given(
    zone=st.integers(0, 5),
    place_hz=st.floats(1100, 22_900),
    offset_hz=st.floats(-1000, 1000),
    size=st.integers(700, 5000),
)
def test_any_carrier_also_above_half_the_rate(tmp_path, zone, place_hz, offset_hz, size):
    carrier_hz = zone * RATE_HZ / 2 + place_hz
    path, options = saved(tmp_path, "a.npy", passband(carrier_hz, offset_hz))
    with open_source(path, SourceOptions(carrier_hz=carrier_hz, **options)) as source:
        source.block_samples = size
        assert np.abs(joined(source.blocks()) - envelope(offset_hz))[INSIDE].max() < 0.5 * 10 ** (-70 / 20)


def test_each_track_of_a_sound_card_is_a_channel(tmp_path):
    path, _ = saved(tmp_path, "a.wav", np.c_[passband(9000, 100), passband(9000)])
    with pytest.raises(MissingOption, match="--iq-channel"):
        load(path, carrier_hz=9000)
    assert np.allclose(load(path, carrier_hz=9000, iq_channel=1)[INSIDE], envelope(700)[INSIDE], atol=2e-4)


def test_one_bad_value_does_not_spread(tmp_path):
    values = passband(9000)
    values[10] = np.nan
    path, options = saved(tmp_path, "a.npy", values)
    assert np.allclose(load(path, carrier_hz=9000, **options)[INSIDE], envelope(700)[INSIDE], atol=2e-4)


def test_a_carrier_that_cannot_be_is_refused(tmp_path):
    path, options = saved(tmp_path, "a.npy", passband(9000))
    with pytest.raises(MissingOption, match="--sample-rate"):
        load(path, carrier_hz=9000)
    with pytest.raises(UsageError, match="Q is lost"):
        load(path, carrier_hz=24_000, **options)
    with (
        open_source(path, SourceOptions(carrier_hz=2000, **options)) as source,
        pytest.raises(UsageError, match="4 kHz"),
    ):
        Resampled(source, 8000, flat_hz=6500)
    np.save(path, X)
    with pytest.raises(UsageError, match=r"holds I and Q.*--shift"):
        load(path, carrier_hz=9000, **options)


@pytest.mark.parametrize("ending", ENDINGS)
def test_i_and_q_in_two_files(tmp_path, ending):
    (i, options), (q, _) = saved(tmp_path, f"i.{ending}", X.real), saved(tmp_path, f"q.{ending}", X.imag)
    assert np.array_equal(load(i, q_file=str(q), **options), X)
    with pytest.raises(UsageError, match="file of I again"):
        load(i, q_file=str(i), **options)
    saved(tmp_path, f"q.{ending}", X.imag[1:])
    with pytest.raises(UsageError, match="300 and 299 values"):
        load(i, q_file=str(q), **options)
