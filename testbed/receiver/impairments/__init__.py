"""Interference, gain steps, phase drift, IQ imbalance, and a channel that moves within the burst.

`inspection` finds the bursts that have any, and `mitigation` takes those, one by one:

1. `model` says what may have happened to the burst, and `fitting` fits that by expectation maximisation.
   - The E step, `posterior`, follows the channel (`channel_tracking`) and measures the `noise` in each cell.
   - The M step fits `tones`, DC and IQ `imbalance` (`cancelling`), any `gain_step`, and the phase drift.
2. `observing` makes what the estimators see.
3. The frame is decoded again, if need be after `excision` of what could not be subtracted.
4. `report`, with `doppler`, makes what the user is told.

Demodulation, the tracking of the offsets, decoding and retries are the receiver's ordinary stages.
"""
