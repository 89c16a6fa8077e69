"""Kernels are compiled once, and again when they must be. This also tests each use of numba's private API."""

import importlib
import math
import os
import re
import subprocess
import sys
import threading
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
from numba.core import serialize

import testbed
from testbed.common import kernel_cache, numba_internals
from testbed.common.fingerprint import fingerprint
from testbed.common.jit import is_finite, jitable, kernel
from testbed.common.kernel_cache import COMPILING, NO_CACHE, STILL_COMPILING
from testbed.phy import framing

CONSTANTS = """
import numpy as np
from typing import NamedTuple
TABLE = np.array([1, 2])
OFFSET = 100
UNUSED = 5
class Pair(NamedTuple):
    first: int
    second: int
"""
INNER = """
import constants
from constants import TABLE, Pair
from testbed.common.jit import jitable, kernel
@jitable
def lookup(index=0): return TABLE[index] + constants.OFFSET  # a comment
@kernel
def inner(): return lookup() + Pair(10, 20).first
"""
OUTER = """
from testbed.common.jit import kernel
from inner import inner
@kernel
def outer(): return inner() + 1000
"""


def write(folder, old="", new=""):
    for name, text in {"constants": CONSTANTS, "inner": INNER, "outer": OUTER}.items():
        (folder / f"{name}.py").write_text(text.replace(old, new))


def run(folder):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment = inherited | {"PYTHONDONTWRITEBYTECODE": "1"}
    command = [sys.executable, "-c", "import outer; print(outer.outer())"]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, check=True)
    return int(done.stdout), done.stderr.splitlines()


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "kernels"))
    return tmp_path / "kernels"


@pytest.fixture
def call_afresh(tmp_path, monkeypatch):
    """Import the three modules as a new process would, and call the outermost kernel."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def call(old="", new=""):
        write(tmp_path, old, new)
        importlib.invalidate_caches()
        try:
            return importlib.import_module("outer").outer()
        finally:
            for name in ("constants", "inner", "outer"):
                del sys.modules[name]

    return call


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("[1, 2]", "[3, 2]", 1113),
        ("OFFSET = 100", "OFFSET = 200", 1211),
        ("index=0", "index=1", 1112),
        ("lookup() +", "-lookup() +", 909),
        ("first: int\n    second", "second: int\n    first", 1121),
    ],
)
def test_a_change_in_another_module_reaches_the_kernel(old, new, expected, call_afresh):
    assert call_afresh() == 1111
    assert call_afresh(old, new) == expected


@pytest.mark.parametrize(("old", "new"), [("UNUSED = 5", "UNUSED = 6"), ("a comment", "another\n\n")])
def test_a_change_that_the_kernel_does_not_see_compiles_nothing(old, new, call_afresh, cache):
    assert call_afresh() == call_afresh(old, new) == 1111
    assert len(list(cache.iterdir())) == 1


def test_the_scrambler_is_part_of_its_kernels_fingerprint(monkeypatch):
    before = fingerprint(framing.pad)
    monkeypatch.setattr(framing, "SCRAMBLER", framing.SCRAMBLER ^ 1)
    assert fingerprint(framing.pad) != before


def test_an_argument_whose_fields_change_places_gets_new_code():
    first = kernel(lambda pair: pair.a)
    assert first(namedtuple("Pair", "a b")(1, 2)) == 1
    again = kernel(first.py_func)
    assert again(namedtuple("Pair", "b a")(1, 2)) == 2


def test_a_damaged_file_is_compiled_again(call_afresh, cache):
    call_afresh()
    (file,) = cache.iterdir()
    file.write_bytes(file.read_bytes()[:500])
    assert call_afresh() == 1111


def test_old_versions_do_not_pile_up(cache):
    for version in range(kernel_cache.FILES_PER_KERNEL + 3):
        kernel_cache.fetch(Path(__file__), "name", str(version), lambda: b"code")
    assert len(list(cache.iterdir())) == kernel_cache.FILES_PER_KERNEL


def test_long_compiling_shows_its_progress(monkeypatch, caplog):
    begun = []
    monkeypatch.setattr(kernel_cache, "_progress", kernel_cache._Progress())
    monkeypatch.setattr(kernel_cache, "PROGRESS_S", 0)
    kernel_cache.when_compiling_begins(lambda: begun.append(True))
    for name in ("first", "second", "first", "third"):
        kernel_cache.fetch(Path(), name, "1", lambda: b"code")
    assert caplog.messages == [COMPILING, STILL_COMPILING % 1, STILL_COMPILING % 3]
    assert begun == [True]


def test_of_two_who_need_a_kernel_only_one_compiles_it():
    codes = []
    other = threading.Thread(target=lambda: codes.append(kernel_cache.fetch(Path(), "name", "1", lambda: b"second")))

    def build():
        other.start()
        other.join(0.2)  # its chance to do wrong
        return b"first"

    codes.append(kernel_cache.fetch(Path(), "name", "1", build))
    other.join()
    assert codes == [b"first", b"first"]


def test_a_kernel_is_translated_once_whoever_calls_it_and_with_whatever_constants(monkeypatch, cache):
    translated, translate = [], numba_internals.compiler.compile_extra

    def count(typing, target, function, *rest, **keywords):
        translated.append(function.__name__)
        return translate(typing, target, function, *rest, **keywords)

    monkeypatch.setattr(numba_internals.compiler, "compile_extra", count)

    @kernel
    def double(value):
        return 2 * value

    @kernel
    def total(value):
        return double(1) + double(value=2) + double(value)

    assert total(3) == 12
    assert len(list(cache.iterdir())) == 1
    assert double(4) == 8
    assert translated == ["total", "double"]


NESTED = """
import numpy as np
from testbed.common.jit import kernel
@kernel
def inner(): return np.zeros(3)
@kernel
def middle(): return inner()
def outer(): return len(middle()) + len(inner())
"""


def test_a_stored_kernel_still_returns_arrays_after_another_that_holds_it_was_loaded(tmp_path):
    (tmp_path / "outer.py").write_text(NESTED)
    assert run(tmp_path) == (6, [COMPILING])
    assert run(tmp_path) == (6, [])


def test_an_error_within_a_part_reaches_python():
    @jitable
    def check(value):
        if value < 0:
            raise ValueError("negative")

    with pytest.raises(ValueError, match="negative"):
        kernel(lambda value: check(value))(-1)


def test_a_kernel_lets_other_threads_run():
    @kernel
    def wait_for_an_answer(flags):
        flags[0] = 1
        for _ in range(1 << 28):  # noqa: SIM110
            if np.empty(1).size and flags[1]:  # the allocation keeps the read within the loop
                return True
        return False

    flags, answers = np.zeros(2, np.int64), []
    waiting = threading.Thread(target=lambda: answers.append(wait_for_an_answer(flags)))
    waiting.start()
    while waiting.is_alive() and not flags[0]:
        waiting.join(0.01)
    flags[1] = 1
    waiting.join()
    assert answers == [True]


def test_returning_an_array_runs_no_python_that_ctrl_c_could_interrupt():
    same = kernel(lambda array: array)
    array = np.zeros(1)
    same(array)
    before = serialize._numba_unpickle.cache_info()
    same(array)
    after = serialize._numba_unpickle.cache_info()
    assert (after.hits, after.misses) == (before.hits + 1, before.misses)


def test_a_global_array_too_large_to_store_is_refused():
    large = np.zeros(200_000)
    with pytest.raises(TypeError, match="pass that as an argument"):
        kernel(lambda index: large[index])(0)


def test_numbas_private_api_is_used_in_one_place():
    sources = Path(testbed.__file__).parent.rglob("*.py")
    users = [path.name for path in sources if re.search(r"numba\.(core|np|cpython)\b", path.read_text())]
    assert users == ["numba_internals.py"]


def test_a_sum_that_is_not_finite_shows_despite_fast_math():
    check = kernel(lambda a, b, c: is_finite(a + b + c))
    assert [check(1.0, value, 2.0) for value in (1e300, math.nan, math.inf, -math.inf)] == [True, False, False, False]


def test_a_read_only_installation_caches_in_the_users_folder_or_says_why_not(
    call_afresh, tmp_path, monkeypatch, caplog
):
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # a file in the folder's place stops root too
    monkeypatch.delenv("NUMBA_CACHE_DIR")
    for users, said in (tmp_path / "cache", [COMPILING]), (tmp_path / "cache", []), (blocked, [NO_CACHE, COMPILING]):
        monkeypatch.setenv("XDG_CACHE_HOME", str(users))
        monkeypatch.setattr(kernel_cache, "_progress", kernel_cache._Progress())
        caplog.clear()
        assert (call_afresh(), caplog.messages) == (1111, said)


ALL_FINGERPRINTS = """
import importlib, pathlib, testbed
from testbed.common.fingerprint import fingerprint
from testbed.common.numba_internals import Kernel
root = pathlib.Path(testbed.__file__).parent
for path in sorted(root.rglob("*.py")):
    if "@kernel" in path.read_text():
        module = importlib.import_module(".".join(path.relative_to(root.parent).with_suffix("").parts))
        print(*(f"{name}:{fingerprint(value)}" for name, value in vars(module).items() if isinstance(value, Kernel)))
"""


def test_every_kernel_has_the_same_fingerprint_in_each_process():
    command = [sys.executable, "-c", ALL_FINGERPRINTS]
    first, second = (subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12")
    assert b"viterbi:" in first
    assert first.split() == second.split()
