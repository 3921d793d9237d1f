"""Moving files between sites, and taking them in as they are made."""

from typing import TYPE_CHECKING

from fitsstream._lazy import lazy_names

_HOMES = {
    "Receiver": "receiver.lifetime",
    "Receipt": "receipts",
    "send": "sender.sending",
    "read_messages": "messages",
    "LiveTable": "live_table",
}

if TYPE_CHECKING:
    from fitsstream.service.live_table import LiveTable as LiveTable
    from fitsstream.service.messages import read_messages as read_messages
    from fitsstream.service.receipts import Receipt as Receipt
    from fitsstream.service.receiver.lifetime import Receiver as Receiver
    from fitsstream.service.sender.sending import send as send
else:
    __all__, __getattr__, __dir__ = lazy_names(__name__, _HOMES)
