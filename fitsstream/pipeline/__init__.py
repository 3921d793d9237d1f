"""Sources and sinks: reading, merging, writing, folders, and the table of formats."""
