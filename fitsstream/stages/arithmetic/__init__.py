"""The work of `pixels`: other images, uncertainties, and storing the result."""
