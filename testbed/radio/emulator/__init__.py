"""The virtual Pluto: a server of the IIOD protocol with a simulated radio behind it.

It models the ranges and steps of the settings, both sample scales, gains and clipping, a simple AGC, DC, oscillator
leakage, the tone generators, `xo_correction`, the digital loopback, the FPGA's factor of eight, when and where the chip
calibrates, the reset of the transmit gain by a new rate, and the EBUSY of firmware v0.32 and v0.33. Its queue of blocks
holds stale samples, overflows behind a link of about 5 MS/s, clears its flag as the kernel does, and is rebuilt for a
second reader. docs/pluto.md says what it does not model.
"""
