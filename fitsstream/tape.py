"""FITS on magnetic tape: images, drives, labels and volumes."""

from fitsstream.pipeline.tape import read_tape
from fitsstream.pipeline.tape_sink import TapeSink
from fitsstream.transports.tape.base import BadBlockError, Reel
from fitsstream.transports.tape.device import DeviceDrive
from fitsstream.transports.tape.drive import Drive
from fitsstream.transports.tape.simulated import SimulatedDrive

__all__ = [
    "BadBlockError",
    "DeviceDrive",
    "Drive",
    "Reel",
    "SimulatedDrive",
    "TapeSink",
    "read_tape",
]
