"""Whether an HDU is of the kind that a stage needs."""

from __future__ import annotations

from fitsstream.core.errors import MisfitError
from fitsstream.core.layout import Kind
from fitsstream.data.schema import TABLES, Schema, row_count
from fitsstream.hdu.view import AsyncHDU
from fitsstream.keywords.selector import is_tiled


class WrongKind(MisfitError):
    """The HDU is not even of the right kind, which is the least helpful thing to report."""


class WithoutSky(MisfitError):
    """The image has no celestial coordinates."""


def table_schema(hdu: AsyncHDU, kinds: tuple[Kind, ...] = TABLES) -> Schema:
    if hdu.kind not in kinds:
        hint = "; to-bintable makes one of it" * (hdu.kind is Kind.GROUPS)
        tiled = hdu._input.from_tiles
        raise WrongKind(f"it needs a table{', not compressed pixels' if tiled else hint}")
    if is_tiled(hdu._input.header):
        raise WrongKind("it needs a table that is not compressed")
    return Schema.of(hdu._input.header, hdu.layout)


def known_rows(hdu: AsyncHDU) -> int | None:
    """None after a stage such as `where`, which learns the number last."""
    return None if hdu._input.head.provisional else row_count(hdu.layout)


async def image_axes(hdu: AsyncHDU, at_least: int = 1) -> tuple[int, ...]:
    """The axes of an image that has pixels, NAXIS1 first."""
    if hdu.layout.kind is Kind.IMAGE:
        await hdu._input.settle()
    axes = hdu.layout.axes
    if hdu.layout.kind is not Kind.IMAGE or not axes or not all(axes):
        raise WrongKind("it needs an image")
    if len(axes) < at_least:
        raise MisfitError(f"the image has {len(axes)} axes, not {at_least}")
    return axes
