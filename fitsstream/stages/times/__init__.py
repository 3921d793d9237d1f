"""Good times, for `gti`, for light curves and in expressions."""
