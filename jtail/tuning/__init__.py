"""Optimising the parameters of an estimator."""
