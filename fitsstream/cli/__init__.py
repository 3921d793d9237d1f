"""Arguments in, text out."""

plugged: list[str] = []
"""The plug-ins whose code has run in this process."""
