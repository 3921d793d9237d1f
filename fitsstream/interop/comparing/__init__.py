"""Comparing two streams in step, for `fitsstream diff`."""
