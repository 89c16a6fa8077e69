"""Blocks of samples in, bursts out."""
