"""Moving bytes: files, pipes, Python objects, and gzip and its kin."""
