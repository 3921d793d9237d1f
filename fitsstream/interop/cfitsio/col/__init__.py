"""`[col ...]`: a table's columns and keywords."""
