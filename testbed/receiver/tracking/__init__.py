"""Track: the carrier offset, clock offset and common phase over a whole burst."""
