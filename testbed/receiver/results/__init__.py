"""What the receiver reports: a `Burst` for each burst, and `Counts` for the stream. Both are in `burst`.

`assembly` makes a `Burst` of a decoded candidate. It holds the `findings` about any impairments, and what was `sent` if
that can be told. `pilot_checks` weeds out false alarms. `counting` keeps the counts, and `diagnosis` explains them.
"""
