"""Fitting the constants of the default `jtail.fit`. Run `python -m calibration`."""
