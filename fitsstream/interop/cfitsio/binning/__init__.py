"""`[bin ...]`: a table counted into an image."""
