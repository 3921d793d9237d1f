"""Structure-aware fuzzing of the parsers. `python -m tests.fuzzing --help` says how to run it."""
