"""AIPS table files."""

from fitsstream.interop.aips.source import read_aips as read_aips
