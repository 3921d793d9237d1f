"""Reading a region file: text, or FITS with a REGION table."""

from __future__ import annotations

from fitsstream.core.errors import FormatError, os_errors
from fitsstream.core.header import Header
from fitsstream.core.lookup import text
from fitsstream.data.regions.figures import Drawing
from fitsstream.data.schema import TABLES, Schema
from fitsstream.keywords.selector import PICKED
from fitsstream.pipeline.extended_names import as_meant, file_on_disk, is_extended_name
from fitsstream.pipeline.pipeline import read
from fitsstream.transports.endpoints import location, scheme_of
from fitsstream.transports.packing import PACKINGS
from fitsstream.transports.text import read_text

# zlib is left out, since text can start as it does.
_OF_FITS = (
    b"SIMPLE ",
    *(magic for each in PACKINGS if each.name != "zlib" for magic in each.magics),
)


def read_region(file: object) -> Drawing:
    """This blocks."""
    from fitsstream.data.regions.text import parse_region

    file = as_meant(file)
    name = None if isinstance(file, bytes) else location(file)
    if name is None or name == "-" or scheme_of(name) or is_extended_name(name) or _is_fits(name):
        return _in_fits(file, name or "the region file")
    return parse_region(read_text(name), name)


def is_region(header: Header) -> bool:
    return any(text(header, key).upper() == "REGION" for key in ("EXTNAME", "HDUCLAS1"))


def _is_fits(path: str) -> bool:
    if file_on_disk(path) is None:  # a pipe can be read only once, and is taken for text
        return False
    with os_errors("read", path), open(path, "rb") as file:
        return file.read(8).startswith(_OF_FITS)


def _in_fits(file: object, name: str) -> Drawing:
    """The table that the name picks, or the first that is called a region or has shapes."""
    from fitsstream.data.regions.table import region_in_table

    found = None
    with read(file, check_cards=False).hdus() as hdus:
        for hdu in hdus:
            if hdu.kind not in TABLES:
                continue
            is_picked = PICKED.matches(hdu._stored.head)
            fits = is_region(hdu.header) or Schema.of(hdu.header).find("SHAPE") is not None
            if fits and (is_picked or found is None):
                found = hdu.index, hdu.header, hdu.read()
            if fits and (is_picked or not is_extended_name(file)):
                break
    if found is None:
        raise FormatError("there is no REGION table", source=name)
    index, header, table = found
    try:
        return region_in_table(header, table, name)
    except FormatError as error:
        raise error.locate(source=name, hdu=index) from None
