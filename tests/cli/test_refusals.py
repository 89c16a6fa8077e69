"""Whatever is wrong, the user gets one line and a status, and no file is harmed."""

import json
from pathlib import Path

import pytest

from testbed import __version__
from testbed.cli.main import COMMANDS


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("rx missing.cf32", 1, "missing.cf32"),
        ("rx a -e lss", 2, "did you mean 'ls'"),
        ("rx a --decode-with pd", 2, "put a start before it"),
        ("rx a --plugin missing.py", 2, "missing.py"),
        ("rx a --reference missing.npy", 1, "missing.npy"),
        ("rx a --waveform missing.toml", 1, "missing.toml"),
        ("rx a --sample-rate quick", 2, "--sample-rate"),
        ("rx a --seconds 0", 2, "--seconds"),
        ("rx a --gain 3", 2, "is for a radio"),
        ("rx a --publish nowhere", 2, "tcp://"),
        ("rx a --record-folder .", 2, "--publish"),
        ("rx a --jsonl - --list", 2, "standard output"),
        ("rx a --jsonl - --pcap -", 2, "both write to"),
        ("rx a --jsonl new --pcap ./new", 2, "both write to"),
        ("rx a --jsonl new.sigmf-data --record new", 2, "both write to"),
        ("rx a --record=", 2, "name of a file"),
        ("rx a --jsonl nowhere/new", 1, "no folder"),
        ("rx a --jsonl old.csv", 2, "--force"),
        ("rx a --pcap new.pcap --export old.csv", 2, "--force"),
        ("rx a --force --jsonl a.sigmf-meta", 2, "is the input"),
        ("rx a.sigmf-meta --force --pcap a.sigmf-data", 2, "is the input"),
        ("rx a --force --record a", 2, "is the input"),
        ("rx a --force --jsonl old.csv -e lss", 2, "lss"),
        ("rx a --force --pcap old.csv --export new.xyz", 2, ".npz"),
        ("rx a --force --export old.csv --record new.xyz", 2, ".sigmf"),
        ("rx a --force --export old.csv --pcap new.pcap --waveform wifi:framing=raw", 2, "802.11"),
        ("rx", 2, "SOURCE"),
        ("rx a --estimators ls", 2, "--estimator"),
        ("receive a", 2, "receive"),
        ("waveforms wify", 2, "did you mean 'wifi'"),
    ],
)
def test_one_line_and_no_file_touched(command, line, status, cause):
    command("tx --to a --bursts 1 --length 40")
    Path("old.csv").write_text("precious")
    before = contents()
    done = command(line, status=status)
    (message,) = done.err.splitlines()
    assert message.startswith("testbed: ") and cause in message
    assert done.out == "" and contents() == before


@pytest.mark.parametrize(
    "sent", [{"seed": "seven"}, {"length": [3]}, {"waveform": "other.toml"}, {"waveform": {"fft_size": 3}}]
)
def test_damaged_metadata_is_the_files_fault(command, sent):
    command("tx --to a --bursts 1 --length 40")
    metadata = json.loads(Path("a.sigmf-meta").read_text())
    metadata["global"]["testbed:transmission"] |= sent
    Path("a.sigmf-meta").write_text(json.dumps(metadata))
    (message,) = command("rx a", status=1).err.splitlines()
    assert next(iter(sent)) in message


def test_help_names_every_command_and_each_has_its_own(command):
    listed = command("").out
    for name in [*COMMANDS, "radio"]:
        assert f"\n  {name} " in listed
        assert f"Usage: testbed {name}" in command(f"{name} --help").out
    assert command("--version").out == f"testbed {__version__}\n"


def test_a_printed_preset_is_a_waveform_file(command):
    names = [line.split()[0] for line in command("waveforms").out.splitlines()]
    assert {"wifi", "hiperlan2-zp", "fading-tone"} <= set(names)
    for name in names:
        Path("mine.toml").write_text(command(f"waveforms {name}").out)
        assert "decoded with" in command("waveforms mine.toml").out
