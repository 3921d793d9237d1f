"""Tables as CSV and JSON lines."""
