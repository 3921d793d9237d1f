"""The built-in stages. Each is a function that returns a Stage.

The command line is made from `_HOMES` and from each function's signature and docstring.
"""

from typing import TYPE_CHECKING

from fitsstream._lazy import lazy_names

_HOMES = {
    "select": "selection",
    "drop": "selection",
    "set": "editing",
    "unset": "editing",
    "history": "editing",
    "checksum": "checksums",
    "tap": "callbacks",
}
_PYTHON_ONLY = frozenset({"tap"})

if TYPE_CHECKING:
    from fitsstream.stages.callbacks import tap as tap
    from fitsstream.stages.checksums import checksum as checksum
    from fitsstream.stages.editing import history as history
    from fitsstream.stages.editing import set as set
    from fitsstream.stages.editing import unset as unset
    from fitsstream.stages.selection import drop as drop
    from fitsstream.stages.selection import select as select
else:
    __all__ = list(_HOMES)
    __getattr__ = lazy_names(__name__, _HOMES)

    def __dir__():
        return __all__
