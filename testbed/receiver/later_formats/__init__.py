"""802.11n, ac, ax and be. Their frames open as an 802.11a frame at 6 Mb/s does, and then go on otherwise.

`reader` goes through the candidates that the header stage gives, and corrects those of such frames. It asks
`signal_fields` which format each has, and `ht_timing` where the data of an 802.11n frame lie. No other part of the
receiver tells these formats apart.
"""
