"""Tables as text: CSV, TSV and ECSV in, CSV and JSON lines out."""
