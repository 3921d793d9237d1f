"""A site-to-site relay: python relay.py LISTEN_URL FOLDER ARCHIVE_URL

    python relay.py tcp://:9000 spool https://archive.example.org:8443

Instruments send to the relay, which has each file safe on its own disk before it says so. It
forwards the folder's files, and removes one only when the archive's receipt has its digest. The
folder is the whole queue, so the relay can be killed, and the link can be down for days.
"""

import os
import sys
from pathlib import Path

import anyio

import fitsstream as fs
from fitsstream.service import Receiver, send

PAUSE = 0.5  # seconds between looks at the folder


async def forward(folder, archive):
    while True:
        for path in sorted(folder.glob("*.fits")):
            try:
                [receipt] = await send(path, to=archive, token=os.environ.get("FITSSTREAM_TOKEN"))
            except fs.TransportError as error:
                print(f"will try again: {error}", flush=True)
            except fs.FitsError as error:
                print(f"set aside: {error}", flush=True)
                path.rename(path.with_suffix(".refused"))
            else:
                path.unlink()
                print(f"forwarded {receipt.name} {receipt.sha256}", flush=True)
        await anyio.sleep(PAUSE)


async def main(listen, folder, archive):
    async with Receiver(folder, listen, file_gap=5) as receiver:
        print(f"listening on {receiver.urls[0]}", flush=True)
        await forward(Path(folder), archive)


if __name__ == "__main__":
    anyio.run(main, *sys.argv[1:])
