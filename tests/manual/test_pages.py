"""The manual against the tree: its links lead somewhere, its flags exist, and it names every key of the formats."""

import csv
import json
import re
import shlex
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import typer

from testbed.cli.main import _application
from testbed.experiments.metrics import METRICS
from testbed.experiments.sweepfile import FILE_KEYS
from testbed.phy.description import KEYS as WAVEFORM_KEYS
from testbed.radio.pluto.settings import _KEYS as PROFILE_KEYS

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("[a-z]*/*.md"))]

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


@cache
def text_of(page):
    return page.read_text(encoding="utf-8")


def prose_of(page):
    return re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL)


def links_of(page):
    return [link for link in re.findall(r"\]\(([^)]+)\)", prose_of(page)) if "://" not in link]


def commands_of(page):
    """The arguments of each `testbed` command in a code block, whether that is indented or fenced."""
    text = text_of(page).replace("\\\n", " ")
    code = re.findall(r"^    .*", text, re.MULTILINE) + re.findall(r"```sh\n(.*?)```", text, re.DOTALL)
    return re.findall(r"^ *(?:\w+=\S+ )?testbed ([^─\n]*?)(?: +[&>#].*)?$", "\n".join(code), re.MULTILINE)


def leads_somewhere(link, page):
    """`link` is relative to `page`. Anchors are made from headings as GitHub makes them."""
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    if not anchor or not target.exists():
        return target.exists()
    headings = re.findall(r"^#+ (.+)", prose_of(target), re.MULTILINE)
    return anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@cache
def application():
    return typer.main.get_command(_application(None))


def flags_of(command):
    own = {flag for parameter in command.params for flag in (*parameter.opts, *parameter.secondary_opts)}
    return own.union({"--help"}, *map(flags_of, getattr(command, "commands", {}).values()))


def unnamed(keys, *pages):
    """Those of the keys that stand in no code span of these pages."""
    spans = " ".join(span for page in pages for span in re.findall(r"`([^`]+)`", prose_of(ROOT / "docs" / page)))
    return sorted(set(keys) - set(re.findall(r"\w+(?:\.\w+)?", spans)) - set(re.findall(r"\w+", spans)))


def keys_in(value):
    return {*value}.union(*map(keys_in, value.values())) if isinstance(value, dict) else set()


@each_page
def test_links_lead_somewhere(page):
    assert [link for link in links_of(page) if not leads_somewhere(link, page)] == []


def test_the_readme_lists_every_page_and_every_picture_is_shown():
    readme = ROOT / "README.md"
    assert {*ROOT.glob("docs/*.md")} <= {ROOT / link for link in links_of(readme)}
    assert {*ROOT.glob("docs/images/**/*.png")} <= {page.parent / link for page in PAGES for link in links_of(page)}


def test_the_pages_that_the_source_names_exist():
    """In docstrings, in messages and in the Help menu. A bare name is one in docs/."""
    sources = [path for pattern in ("testbed/**/*.py", "testbed/**/*.toml", "*/*.py") for path in ROOT.glob(pattern)]
    named = {link for path in sources for link in re.findall(r"[\w/-]+\.md\b(?:#[\w-]+)?", text_of(path))}
    assert "firmware_configs/README.md" in named
    places = ROOT / "README.md", ROOT / "docs" / "tutorial.md"
    assert [link for link in named if not any(leads_somewhere(link, page) for page in places)] == []


@each_page
def test_commands_and_flags_exist(page):
    """The commands are only parsed, since some name a radio."""
    for line in commands_of(page):
        command, words = application(), shlex.split(line)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        command.make_context("testbed", words)
    in_prose = re.findall(r"`(?:(?:testbed|rx|tx) [^`]*?)?(--[a-z-]+)", prose_of(page))
    assert set(in_prose) <= flags_of(application())


def test_every_key_that_users_write_is_explained():
    assert unnamed(WAVEFORM_KEYS, "waveforms.md") == []
    assert unnamed([*FILE_KEYS, *METRICS], "sweeps.md", "air.md") == []
    assert unnamed([table + key for table, keys in PROFILE_KEYS.items() for key in keys], "pluto.md") == []


def test_every_key_of_the_results_is_explained(command):
    command("tx --to air --bursts 2 --snr 30 --tone -15")
    command("rx air -e ls -e ls+dd:window=50 --jsonl a.jsonl --summary a.json --export a.npz --export a.csv")
    burst, summary = json.loads(Path("a.jsonl").read_text().splitlines()[0]), json.loads(Path("a.json").read_text())
    with np.load("a.npz") as arrays, Path("a.csv").open(encoding="utf-8") as table:
        keys = {*arrays, *next(csv.reader(table))} | keys_in(burst) | keys_in(summary)
    assert {"clean_failures", "interferer_hz", "symbol"} <= keys
    values = {*summary["estimators"], *summary["by_modulation"], *filter(re.compile(r"(re|im)_m?\d").match, keys)}
    assert unnamed(keys - values, "results.md", "scores.md", "rough-air.md", "wifi.md") == []
