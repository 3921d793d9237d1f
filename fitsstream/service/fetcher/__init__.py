"""Pulling a receiver's tree into a folder."""
