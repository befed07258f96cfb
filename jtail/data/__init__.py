"""A caller's arrays to sorted samples, and results back: the one door between host and tracers."""
