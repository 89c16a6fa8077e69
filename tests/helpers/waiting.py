"""Tests wait for a state, never for a time."""

import time

PATIENCE_S = 600  # a first run compiles kernels, perhaps on a busy machine


def wait_until(condition, meanwhile=lambda: None):
    """The first true value of `condition`."""
    deadline_s = time.monotonic() + PATIENCE_S
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "the awaited condition never came true"
        time.sleep(0.02)
        meanwhile()
    return result
