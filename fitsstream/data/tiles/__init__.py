"""Tile compression (FITS 4.0 section 10): arrays to the rows of a compressed table, and back."""
