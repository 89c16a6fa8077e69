"""Track: the carrier frequency offset (CFO), sampling frequency offset (SFO) and common phase over a whole burst.

`known_cells` fits them to the training and the pilots, and brings the batch up to date. Where the pilots are too few,
`decisions` first makes more cells known. The fit itself is in `offsets`, and its arithmetic in `products`.
"""
