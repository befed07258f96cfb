"""Samples as arrays: from a caller's values to the sorted tails that formulas read."""
