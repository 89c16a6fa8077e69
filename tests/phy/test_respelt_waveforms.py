"""A waveform file as editors save it, and as people type it."""

import re

import pytest

from testbed.common.errors import UsageError
from testbed.phy.catalogue import load_waveform

PLAIN = """# 3.2 µs of guard
based_on = "wifi"
bandwidth = "2.5M"
guard = 8
guard_type = "zp"
constellation = "qpsk"
"""
RESPELT = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "Windows code page and line ends": PLAIN.replace("\n", "\r\n").encode("cp1252"),
    "old Mac line ends": PLAIN.replace("\n", "\r").encode(),
    "no-break spaces": PLAIN.replace(" ", "\xa0").encode(),
    "upper-case keys": re.sub(r"(?m)^\w+", lambda key: key[0].upper(), PLAIN).encode(),
    "upper-case values": re.sub(r'".*"', lambda value: value[0].upper(), PLAIN).encode(),
    "a unit": PLAIN.replace("2.5M", "2500 kHz").encode(),
    "an exponent": PLAIN.replace('"2.5M"', "2.5e6").encode(),
}


def loaded(folder, content):
    (folder / "mine.toml").write_bytes(content)
    return load_waveform(folder / "mine.toml")


@pytest.mark.parametrize("name", RESPELT)
def test_the_same_waveform(tmp_path, name):
    waveform = loaded(tmp_path, RESPELT[name])
    assert (waveform.bandwidth_hz, waveform.guard, waveform.guard_type) == (2.5e6, 8, "zp")
    assert waveform.mode(None).constellation.name == "qpsk"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [('"zp"', "“zp”", "use straight quotes"), ("2.5M", "2,5M", "cannot read '2,5M'"), ("guard =", "guard:", "line 4")],
)
def test_a_message_that_names_the_cause(tmp_path, old, new, cause):
    with pytest.raises(UsageError, match=cause):
        loaded(tmp_path, PLAIN.replace(old, new).encode())
