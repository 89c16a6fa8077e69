"""Detect and acquire: from samples to an `acquisition`, which holds the timing, CFO, DC and noise of a preamble.

`finder` chooses one of two methods for a waveform. Both take the same four steps:

                            `by_repetition`      `by_correlation`, with the frame's `known_samples`
    1. detect               `autocorrelation`    `filter_bank`
    2. confirm, coarse CFO  `matching`           `by_correlation` itself
    3. fine timing          `timing`             `timing`
    4. fine CFO, DC, noise  `repetition_fit`     `least_squares_fit`

The two fits cannot be one. The first is in closed form, but needs samples that repeat. The second takes any known
samples, but must fit the channel too, and so takes a hundred times as long.

`notch` filters out an interferer that would mask a preamble from either method.
"""
