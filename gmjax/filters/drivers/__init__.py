"""The interface of a filter, and the loops that run, smooth and forecast with any of them."""
