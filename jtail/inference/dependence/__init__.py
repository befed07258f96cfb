"""Series in time whose extremes cluster."""
