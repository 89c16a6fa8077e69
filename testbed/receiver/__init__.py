"""Blocks of samples in, bursts out. Start at `receiver`; docs/receiver.md explains the methods.

1. `search` goes along the samples in the `buffer`. It detects and acquires each `preamble`, and reads its `header`,
   with `later_formats` for 802.11n and newer. The result is a `candidate`.
2. `selection` tells which candidates begin a burst, and `batching` puts those into a `batch`.
3. `decoding` takes a batch through `demodulation` (with `resampling`), `tracking` and `equalisation` to its frames.
   A frame that fails gets a `retry`, and a burst whose errors are not white noise has its `impairments` removed.
4. `results` makes a `Burst` of each, and counts them.
"""
