"""Watching a folder for the files that their writers have finished."""
