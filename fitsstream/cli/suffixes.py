"""Destinations whose names promise something other than what they will get."""

from __future__ import annotations

from fitsstream.core.errors import FitsWarning
from fitsstream.pipeline.formats import TABLE_FORMATS, suffix_of
from fitsstream.stream.stage import Stage

_PICTURES = ("png", "jpg", "jpeg")
_OTHER_FORMATS = ("tsv", "ecsv", "txt", "json", "vot", "xml", "h5", "hdf5", "npy", "zip", "zst")


def misleading_suffix(src: str, dst: str, stages: Stage) -> FitsWarning | None:
    suffix = suffix_of(dst)
    tiling = [step.name for step in stages._steps if step.name in ("compress", "decompress")]
    if suffix == "fz" and tiling[-1:] == ["decompress"]:
        advice = "the name says that it is compressed, but it has been through decompress"
    elif suffix == "fz" and not tiling and suffix_of(src) != "fz" and src != "-":
        advice = "the name alone compresses nothing; that takes the compress stage"
    elif suffix in _PICTURES:
        advice = "this will be FITS; fitsstream preview draws pictures"
    elif suffix in _OTHER_FORMATS:
        advice = f"this will be FITS; tables are exported as .{', .'.join(TABLE_FORMATS)}"
    else:
        return None
    return FitsWarning("misleading-suffix", advice, dst)
