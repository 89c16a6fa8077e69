"""Compilation of hot loops with numba.

A kernel compiles fastest as plain loops over arrays that the caller has made. Each NumPy routine within it (a sum, a
sort, an assignment to a slice) is compiled too, for each type that it meets. Numba may fail to type a `:=`.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from testbed.common.numba_internals import Kernel, let_kernels_call

Function = TypeVar("Function", bound=Callable[..., Any])

# All of fast-math but the promise that no value is NaN or infinite. It still folds math.isfinite(a + b) to True,
# so kernels use `is_finite`.
FAST_MATH = {"nsz", "arcp", "contract", "afn", "reassoc"}
OPTIONS: dict[str, Any] = {"fastmath": FAST_MATH, "error_model": "numpy", "nogil": True}


def kernel(function: Function) -> Function:
    """Compile `function` at its first call. It releases the GIL, and division by zero gives inf or NaN.

    It must not call itself. Nor must it return a NamedTuple to Python: a Ctrl-C that comes while numba builds one
    crashes the process.
    """
    return function if numba.config.DISABLE_JIT else cast(Function, Kernel(function, OPTIONS))


def short_kernel(function: Function) -> Function:
    """A kernel that is called for one burst at a time, and takes microseconds. It keeps the GIL.

    Handing the GIL to another thread and getting it back costs more than such a kernel does.
    """
    return function if numba.config.DISABLE_JIT else cast(Function, Kernel(function, OPTIONS | {"nogil": False}))


def jitable(function: Function) -> Function:
    """Leave `function` plain Python, which a kernel may call too: it is then compiled as a part of that kernel."""
    let_kernels_call(function, Kernel(function, OPTIONS))
    return function


@jitable
def is_finite(value: float) -> bool:
    return abs(value) < math.inf
