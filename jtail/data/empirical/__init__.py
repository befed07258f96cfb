"""The largest values of samples, in one form for each kind of data."""
