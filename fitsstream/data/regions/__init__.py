"""Regions: read from text or a table as figures, then placed on a table's pixels as shapes."""
