"""Saying what input is when it is not FITS."""

from __future__ import annotations

_SIGNATURES = {
    b"XTENSION": "a FITS extension with no primary HDU before it",
    b"PK\x03\x04": "a zip archive",
    b"\x1f\x8b": "gzip data (fitsstream.parse unpacks it, a bare Parser does not)",
    b"BZh": "bzip2 data",
    b"\xfd7zXZ\0": "xz data",
    b"\x28\xb5\x2f\xfd": "Zstandard data (unpack it with zstd -dc)",
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    b"%PDF": "a PDF document",
    b"\x89HDF": "an HDF5 file",
    b"PAR1": "a Parquet file",
    b"version https://git-lfs": "a Git LFS pointer",
}


def describe(record: bytes) -> str:
    """Name the input from its first record, or as much of that as there is."""
    if record[257:262] == b"ustar":
        return "a tar archive"
    for signature, name in _SIGNATURES.items():
        if record.startswith(signature):
            return name
    words = record.removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    if words.startswith(b"<"):
        html = b"<html" in words or words.startswith(b"<!doctype html")
        return "an HTML page, perhaps an error page" if html else "an XML document"
    if not record.strip(b"\0"):
        return "only zero bytes"
    start = record[:40]
    if all(32 <= byte < 127 or byte in b"\t\r\n" for byte in start):
        return f"text that starts {start.decode()!r}"
    return f"the bytes {start[:8].hex(' ')}"
