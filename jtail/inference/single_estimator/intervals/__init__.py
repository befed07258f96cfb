"""Other intervals for one estimator. Each wraps its tail, and leaves the estimates as they are."""
