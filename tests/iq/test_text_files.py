import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from recording_helpers import info_of, load, noise, pairs

from testbed.common.errors import TestbedError
from testbed.iq.options import MissingOption

X = noise(300)


def lines(pattern, samples=X):
    return "".join(pattern.format(i=s.real, q=s.imag, n=n, t=n / 25e6) + "\n" for n, s in enumerate(samples.tolist()))


def commas(text):
    return text.replace(".", ",")


PLAIN = "I,Q\n" + lines("{i},{q}")
SPELLINGS = {
    "plain": PLAIN,
    "no header, no last newline": lines("{i},{q}").strip(),
    "spaces": lines("  {i:12.7f} {q:12.7f}"),
    "tabs": lines("{i:.7E}\t{q:.7E}"),
    "comma and space": lines("{i}, {q},"),
    "Windows line ends": PLAIN.replace("\n", "\r\n"),
    "old Mac line ends": PLAIN.replace("\n", "\r"),
    "empty rows": PLAIN.replace("\n", "\n\n,\n"),
    "semicolons": "sep=;\ni;q\n" + lines("{i};{q}"),
    "decimal commas": commas("I;Q\n" + lines("{i};{q}")),
    "decimal commas and tabs": commas(lines("{i}\t{q}")),
    "decimal commas and spaces": commas(lines("{i} {q}")),
    "quoted decimal commas": commas(lines('"{i}","{q}"')),
    "minus signs": PLAIN.replace("-", "−"),
    "Q first": "Imag (V),Real (V)\n" + lines("{q},{i}"),
    "title and comments": "Bench 3, 21.12.2026\nRecord length,300\n\n# I,Q\n" + lines("{i},{q} % note") + "# end\n",
    "a row of units": "Q,I\n(V),(V)\n" + lines("{q},{i}"),
    "full-width digits": lines("{i},{q}").translate(str.maketrans("0123456789.", "０１２３４５６７８９．")),
    "row numbers": ",0,1\n" + lines("{n},{i},{q}"),
    "row names": '"re","im"\n' + lines('"{n}",{i},{q}'),
    "labels and other columns": "name,RSSI,rx_i,rx_q\n" + lines("a,-3,{i},{q}"),
    "C++": lines("({i},{q})"),
    "a+bj": lines(" ({i:.7e}{q:+.7e}j)"),
    "a+-bj": lines("({i}+{q}j)"),
    "a+bi": "rx\n" + lines("{i}{q:+}i"),
    "a + bi": lines("{i} + {q}I").replace("+ -", "- "),
    "a+bi with decimal commas": commas(lines("{i}{q:+}i")),
    "a+bi after row numbers": lines("{n},{i}{q:+}i"),
    "one line": "samples\n" + lines("{i},{q}").replace("\n", ","),
    "one line with spaces": lines("{i} {q}").replace("\n", " "),
    "one line with decimal commas": commas(lines("{i};{q}").replace("\n", ";")),
    "one line of a+bi": lines("{i}{q:+}i").replace("\n", ","),
    "a line of I and a line of Q": lines("{i}").replace("\n", ",") + "\n" + lines("{q}").replace("\n", ","),
}


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8", name="a.csv"):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return tmp_path / name

    return save


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(saved, name):
    assert np.array_equal(load(saved(SPELLINGS[name])), X)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("name", ["A.CSV", "a.dat"])
def test_encodings(saved, encoding, name):
    assert np.array_equal(load(saved("I (µV),Q (µV)\n" + lines("{i},{q}"), encoding, name)), X)


@pytest.mark.parametrize("pattern", ["{i},{q},", "{i} {q} ", "{i} + {q}j ", '"{i}","{q}",', "{i},{q}\n"])
def test_files_longer_than_the_head(saved, pattern):
    samples = noise(14_000)
    assert np.array_equal(load(saved(lines(pattern + "|", samples).replace("|\n", ""))), samples)


def test_whole_numbers_are_pairs_and_stay_as_they_are(saved):
    text = "".join(f"{i:.0f},{q:.0f}\n" for i, q in pairs(X) * 128)
    assert np.array_equal(load(saved(text)), X * 128)


def test_silence_at_the_start_does_not_hide_the_spelling(saved):
    samples = np.r_[np.zeros(70_000), X]
    assert np.array_equal(load(saved("0 0\n" * 70_000 + commas(lines("{i} {q}")))), samples)


@pytest.mark.parametrize(
    "text",
    [
        "Time (s),I,Q\n" + lines("{t},{i},{q}"),
        "Time（s）,I,Q\n" + lines("{t},{i},{q}"),
        "Time,I,Q\ns,V,V\n" + lines("{t},{i},{q}"),
        "t_us,a,b\n" + "".join(f"{n * 0.04:.2f},{s.real},{s.imag}\n" for n, s in enumerate(X.tolist())),
        "SampleRate,25000000\n" + PLAIN,
        "# sample rate: 25 MHz\n" + PLAIN,
        "Sample rate (MHz),25\n" + PLAIN,
        commas("Fs;2.5E+07\n" + lines("{i};{q}")),
    ],
    ids=range(8),
)
def test_a_stated_rate(saved, text):
    assert info_of(saved(text)).sample_rate_hz == 25e6 and np.array_equal(load(saved(text)), X)


@pytest.mark.parametrize(
    "line",
    [
        "Sample Rate,20,MHz",
        "Sample Rate;20;MS/s;;",
        "Sample rate: 20 [MHz]",
        "Sample rate: 20 000 000 Hz",
        "Sample rate: 20\u202f000\u202f000",
        "samp_rate = 20_000_000",
        "Sample rate (kHz): 20,000",
        '"Sample rate","20,000,000.00"',
        "Sample Rate,20,000,000",
        "Sampling frequency: 20.000.000 Hz",
        "Sampling frequency,MHz,20.000",
        "Fs: 20’000 kSa/s",
        "fs=0.02GHz fc=2.4GHz",
        "fs = 2 x 10^7 samples per second",
        "Sample rate: 20 megasamples/s",
        "Sample Rate,2.0E+07,Gain,30",
    ],
)
def test_a_rate_in_any_words(saved, line):
    assert info_of(saved(f"{line}\n{PLAIN}")).sample_rate_hz == 20e6


@given(
    rate_hz=st.integers(10**6, 10**10),
    unit=st.sampled_from([("Hz", 0), ("S/s", 0), ("kHz", 3), ("MHz", 6), ("MSa/s", 6), ("GHz", 9)]),
    marks=st.sampled_from([".", ",", ".,", ",.", ". ", ", ", "._", ".'"]),
    layout=st.sampled_from(
        ["Sample rate: {n} {u}", "Sample rate ({u});{n}", "# fs = {n} [{u}]", "SampleRate\t{n}\t{u}"]
    ),
)
def test_any_rate_in_the_spelling_of_its_samples(tmp_path, rate_hz, unit, marks, layout):
    number = f"{rate_hz / 10 ** unit[1]:,.{unit[1]}f}".translate({ord("."): marks[0], ord(","): marks[1:]})
    rows = lines("{i};{q}", X[:5]).replace(".", marks[0])
    (tmp_path / "a.csv").write_text(f"{layout.format(n=number, u=unit[0])}\n{rows}")
    assert info_of(tmp_path / "a.csv").sample_rate_hz == rate_hz


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("Sample rate (kHz): 20,000", "may mean 20 kS/s or 20 MS/s"),
        ("Sample rate: 20", "without its unit; try --sample-rate 20M"),
        ("Sample rate: 20 million", "without its unit"),
        ("Sample rate (MHz),20,5", "may mean 20 MS/s or 20.5 MS/s"),
        ("Sample rate (kHz): 20 MHz", "cannot be read for certain"),
        ("Sample rate: 20000 kEchantillons/s", "cannot be read for certain"),
        ("fs = 100e6/4", "cannot be read for certain"),
        ("fs = 20 00 000", "cannot be read for certain"),
        ("fs = 20 MHz\nSample rate: 40 MHz", "several sample rates"),
    ],
)
def test_a_rate_that_is_not_certain_is_never_guessed(saved, header, message):
    path = saved(f"{header}\n" + "12 -3\n" * 9)
    with pytest.raises(MissingOption, match=message):
        load(path)
    assert info_of(path, sample_rate_hz=25e6).sample_rate_hz == 25e6


def test_doubts_about_a_rate_are_noted(saved):
    assert "is read as 20 MS/s" in info_of(saved("Sample rate (kHz): 20,000\n" + PLAIN)).notes[0]
    assert "no number follows" in info_of(saved("Sample rate: unknown\n" + PLAIN)).notes[0]
    assert "the times give 25 MS/s" in info_of(saved("fs: 20 MHz\nt,I,Q\n" + lines("{t},{i},{q}"))).notes[0]


@pytest.mark.parametrize("name", [name for name in SPELLINGS if name.startswith("a") and "line" not in name])
def test_complex_text_is_read_in_bulk(saved, monkeypatch, name):
    monkeypatch.delattr("testbed.iq.formats.text_table.TextTable._values")
    assert np.array_equal(load(saved(SPELLINGS[name])), X)


def test_ambiguous_columns_are_asked_for(saved):
    path = saved("ch1,ch2,ch3,ch4\n" + lines("{q},{q},{i},{q}"))
    with pytest.raises(MissingOption, match="--variable 1,2"):
        load(path)
    assert np.array_equal(load(path, variable="3,4"), X) and np.array_equal(load(path, variable="CH3, ch4"), X)


@pytest.mark.parametrize("spell", [str, commas])
def test_one_real_column_is_asked_about(saved, spell):
    path = saved(spell(lines("{i}\n{q}")))
    with pytest.raises(MissingOption, match="I and Q in turn"):
        load(path)
    assert np.array_equal(load(path, format="cf32_le"), X)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN + "0.5,oops\n" + PLAIN[4:], "line 302: 'oops' is not a number"),
        (PLAIN + "#N/A,0.5\n", "line 302: '#N/A' is not a number"),
        (PLAIN + ",0.5\n", "line 302: a value is missing"),
        (PLAIN + "0.5\n0.5,0.5\n", "line 302: 1 value"),
        (PLAIN + "1,2,3\n", "line 302: 3 value"),
        ("I,Q\n0.5,oops\n" + PLAIN[4:], "line 2: 'oops' is not a number"),
        ("I,Q\nn/a,0.5\n" + PLAIN[4:], "line 2: 'n/a' is not a number"),
        (PLAIN + "(0.5),(0.25)\n", r"line 302: '\(0.5\)' is not a number"),
        ("987;1,234\n-12;-2,048\n", "may group thousands"),
        ('t,I,Q\n0.00000004,987,"1,234"\n0.00000008,-12,5\n', "line 2: a mark may group thousands"),
        ("987;-12\n" * 40_000 + "5;1.234\n", "line 40001: a mark may group thousands"),
        ("0,5;1.395,018\n0,5;0,5\n0,5;0,5\n", "line 1: a mark may group thousands"),
        ("I,Q\n0.5,0.5\n" + "0.5,0.25-\n" * 3, "line 3: '0.25-' is not a number"),
        (lines("{i},{q}") * 60 + "0.5,1e\n0.5,0.5\n", "line 18001: '1e' is not a number"),
        ("magnitude,phase\n" + lines("{i},{q}"), "magnitudes or phases"),
        ("I,Q\n", "no numbers"),
    ],
    ids=range(16),
)
def test_what_could_be_misread_is_refused(saved, text, message):
    with pytest.raises(TestbedError, match=message):
        load(saved(text))


@pytest.mark.parametrize("tail", ["0.25", "0.25,", "0.25,-", "-", "0.25,1e"])
def test_a_cut_off_last_line(saved, tail):
    assert np.array_equal(load(saved(PLAIN + tail)), X) and "cut off" in info_of(saved(PLAIN + tail)).notes[0]


def test_a_large_file_is_read_through_the_progress_bar(saved, monkeypatch):
    monkeypatch.setattr("testbed.iq.formats.text._SLOW_BYTES", 0)
    assert np.array_equal(load(saved(PLAIN, "utf-16")), X)


def test_a_damaged_first_line_is_not_dropped_in_silence(saved):
    assert "taken for a header" in info_of(saved("n/a,0.5\n" + lines("{i},{q}"))).notes[0]


@given(
    samples=arrays(np.float32, st.tuples(st.integers(2, 20), st.just(2)), elements=st.floats(-1e4, 1e4, width=32)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", "|."]),
    number=st.sampled_from(["{:.9e}", "{:+.9E}", '"{:.9e}"']),
    header=st.sampled_from([(), ("I", "Q"), ("REAL", "imag"), ('"re"', '"im"')]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_table_in_any_spelling(tmp_path, samples, marks, number, header, line_end, encoding):
    rows = [header, *([number.format(value).replace(".", marks[1]) for value in row] for row in samples.tolist())]
    (tmp_path / "a.csv").write_bytes("".join(marks[0].join(row) + line_end for row in rows).encode(encoding))
    assert np.array_equal(pairs(load(tmp_path / "a.csv")), samples)


def test_nan_is_read_as_zero(saved):
    assert np.array_equal(load(saved(PLAIN + "NaN,1\n1,-Inf\n")), np.r_[X, 0, 0])


@pytest.mark.parametrize(
    ("rate_hz", "start_s", "style", "is_coarse"),
    [(20e6, 0, ".6f", True), (25e6, 1, ".6e", True), (30.72e6, 0, ".6e", False), (1e8 / 3, -1e-4, ".9e", False)],
)
def test_rounded_times_give_the_roundest_rate_that_fits(saved, rate_hz, start_s, style, is_coarse):
    rows = (f"{start_s + n / rate_hz:{style}},{x.real},{x.imag}" for n, x in enumerate(noise(9000)))
    info = info_of(saved("time,I,Q\n" + "\n".join(rows) + "\n"))
    assert info.sample_rate_hz == pytest.approx(rate_hz, rel=2e-6)
    assert any("coarse" in note for note in info.notes) == is_coarse
