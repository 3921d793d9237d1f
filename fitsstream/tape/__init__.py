"""FITS on magnetic tape: images, drives, labels and volumes."""

from typing import TYPE_CHECKING

from fitsstream._lazy import lazy_names

_HOMES = {
    "read_tape": "source",
    "TapeSink": "sink",
    "BadBlockError": "media.base",
    "Reel": "media.base",
    "DeviceDrive": "media.device",
    "Drive": "media.drive",
    "SimulatedDrive": "media.simulated",
}

if TYPE_CHECKING:
    from fitsstream.tape.media.base import BadBlockError as BadBlockError
    from fitsstream.tape.media.base import Reel as Reel
    from fitsstream.tape.media.device import DeviceDrive as DeviceDrive
    from fitsstream.tape.media.drive import Drive as Drive
    from fitsstream.tape.media.simulated import SimulatedDrive as SimulatedDrive
    from fitsstream.tape.sink import TapeSink as TapeSink
    from fitsstream.tape.source import read_tape as read_tape
else:
    __all__, __getattr__, __dir__ = lazy_names(__name__, _HOMES)
