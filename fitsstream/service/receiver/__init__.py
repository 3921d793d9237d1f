"""The receiver: its listeners, its routes and its folder."""

from fitsstream.service.receiver.lifetime import Receiver as Receiver
