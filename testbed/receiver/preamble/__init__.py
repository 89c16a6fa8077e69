"""Detect and acquire: from samples to an `acquisition`, which holds the timing, CFO, DC and noise of a preamble.

`finder` chooses one of two methods for a waveform. Both take the same four steps:

                       `by_repetition`       `by_correlation`, with the frame's `known_samples`
    detect             `autocorrelation`     `filter_bank`
    confirm            `matching`            the same file
    fine timing        `timing`              `timing`
    CFO, DC and noise  `repetition_fit`      `least_squares_fit`

The two fits cannot be one. The first is in closed form and takes a microsecond, but needs samples that repeat. The
second takes any known samples, but must fit the channel too, and is a hundred times slower.

`notch` filters out an interferer that would mask a preamble from either method.
"""
