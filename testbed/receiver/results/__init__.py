"""What the receiver reports: a `Burst` for each burst, and `Counts` for the stream."""
