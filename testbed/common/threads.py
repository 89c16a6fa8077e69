"""Work on both cores. It pays only for work that mostly runs in kernels or NumPy, which release the GIL."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")

THREADS = 2  # more would wait for the GIL


def cores() -> int:
    """How many this process may use. Windows cannot wait on more than 61 processes."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else min(os.cpu_count() or 1, 61)


class Workers:
    """Its threads start at the first use, and end with it."""

    def __init__(self, is_threaded: bool = True) -> None:
        self._executor = ThreadPoolExecutor(THREADS) if is_threaded else None

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """The results in order. A single item is not worth waking a thread for."""
        return self._executor.map(function, items) if self._executor and len(items) > 1 else map(function, items)
