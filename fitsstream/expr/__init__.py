"""The expression language: CFITSIO's row filters, compiled to numpy operations."""
