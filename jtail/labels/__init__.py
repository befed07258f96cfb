"""pandas, xarray, dates and groups. They come off a call's data first, and go back on last."""
