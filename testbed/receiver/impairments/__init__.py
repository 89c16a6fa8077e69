"""Rough air: interference, gain steps, IQ imbalance, and a channel that moves within the burst.

`inspection` tests every burst, and `mitigation` takes those that fail the test. It fits a `model`, whose parts are

- `channel_tracking` and `noise`, for the channel and the noise in each cell;
- `cancelling`, for `tones`, DC and the images of `imbalance`;
- `gain`, for a gain step and for phase drift;
- `excision`, for interference that cannot be subtracted.

From the model, `observing` makes what the estimators see, and `report` with `doppler` what the user is told.
`masking` belongs to the search: it finds preambles under an interferer.
"""
