"""What keywords mean, and what becomes of them when an HDU changes. No I/O, no numpy."""
