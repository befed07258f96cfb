"""Checking an estimator against what the rest of the package expects of it."""
