"""How the C library hands out memory."""

import ctypes
import sys
from contextlib import suppress

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
LARGE_BYTES = 32 << 20


def keep_freed_memory() -> None:
    """Let a block's arrays serve the next block. Otherwise glibc gives them back, and the system clears new pages."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(M_MMAP_THRESHOLD, LARGE_BYTES)
            mallopt(M_TRIM_THRESHOLD, 4 * LARGE_BYTES)
