"""The public names, and docs/python.md as it is printed."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import testbed

ROOT = Path(__file__).parents[2]
PAGE, PLUGINS = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("python.md", "plugins.md"))


def test_importing_the_package_leaves_numpy_out():
    subprocess.run([sys.executable, "-c", "import sys, testbed; assert 'numpy' not in sys.modules"], check=True)


def test_every_public_name_is_there_and_is_explained():
    assert [getattr(testbed, name).__name__ for name in testbed.__all__] == testbed.__all__
    in_code = " ".join(re.findall(r"`([^`\n]+)`", PAGE + PLUGINS))
    assert set(testbed.__all__) - set(re.findall(r"\w+", in_code)) == set()
    assert not hasattr(testbed, "smooth")


@pytest.mark.parametrize("name", ["Burst", "Score", "Reference"])
def test_the_attributes_of_results_exist(name):
    row = re.search(rf"^\| `{name}` \|(.*)", PAGE, re.MULTILINE)[1]
    attributes = re.findall(r"`([a-z_]+)`", row)
    assert len(attributes) > 2 and [each for each in attributes if not hasattr(getattr(testbed, name), each)] == []


@pytest.mark.filterwarnings("error::testbed.TestbedWarning")
def test_the_code_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(code, names)
    assert len(names["snrs_db"]) == 20 and len(repr(names["bursts"])) < 2500
    assert list(names["strong"]) == ["lmmse", "ls"]
    assert names["curves"].query("estimator == 'ls'").value.diff().iloc[1] == pytest.approx(-10, abs=0.1)
    assert -52 < names["nmse_db"] < -44  # 20 dB, 100 symbols, and about 9 taps on 52 carriers


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_an_example_uses_public_names_alone(path):
    """.ci/check-wheel runs them."""
    text = path.read_text()
    used = {node.attr for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Attribute)}
    assert set(re.findall(r"\btestbed\.(\w+)", text)) <= set(testbed.__all__) and "from testbed" not in text
    assert not [name for name in used if name.startswith("_")]
