"""Detect and acquire: from samples to the timing, carrier offset, DC and noise of each preamble."""
