"""Estimators as declarations, and the answering of their formulas from samples."""
