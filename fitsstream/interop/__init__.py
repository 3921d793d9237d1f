"""Other libraries and formats. Each name is imported, with what it needs, when first used."""

from typing import TYPE_CHECKING

from fitsstream._lazy import lazy_names

_HOMES = {
    "read_aips": "aips",
}

if TYPE_CHECKING:
    from fitsstream.interop.aips import read_aips as read_aips
else:
    __all__ = list(_HOMES)
    __getattr__ = lazy_names(__name__, _HOMES)

    def __dir__():
        return __all__
