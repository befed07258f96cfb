"""Choosing k, and fitting a tail to data."""
