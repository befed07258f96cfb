"""The fit of one estimator at one level, with intervals that ignore its bias."""
