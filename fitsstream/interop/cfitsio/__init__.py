"""CFITSIO's extended file names, as stages."""
