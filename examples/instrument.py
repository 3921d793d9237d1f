"""A simulated camera feeds an ingest pipeline: python instrument.py FOLDER

The camera writes bare FITS to a socket, a few rows at a time as it reads out. The receiver looks
at each header before the pixels have come, stamps and checksums the frame, and stores it. What
arrived goes into a housekeeping table that can be opened at any moment.
"""

import sys
import time
from pathlib import Path

import anyio
import numpy as np

import fitsstream as fs
from fitsstream import stages
from fitsstream.service import LiveTable, Receiver

FRAMES, ROWS, COLUMNS = 5, 128, 256


async def camera():
    rng = np.random.default_rng(1)
    for number in range(1, FRAMES + 1):
        header = fs.Header({"SIMPLE": True, "BITPIX": 16, "NAXIS": 2})
        header["NAXIS1"], header["NAXIS2"] = COLUMNS, ROWS
        header["OBJECT"], header["FRAME"] = "M31", number
        header["CCD-TEMP"] = round(rng.normal(-100, 0.2), 2), "[Celsius]"
        yield header.to_bytes()
        for _ in range(4):
            await anyio.sleep(0.01)
            yield rng.poisson(1000, (ROWS // 4, COLUMNS)).astype(">i2").tobytes()
        yield bytes(-2 * ROWS * COLUMNS % 2880)


def announce(event):
    if isinstance(event, fs.HeaderEvent):
        print(f"frame {event.header['FRAME']} is reading out")


async def main(folder):
    to_table, receipts = anyio.create_memory_object_stream(float("inf"))
    receiver = Receiver(
        folder / "frames",
        "tcp://127.0.0.1:0",
        stages=stages.tap(announce) | stages.set(ORIGIN="example") | stages.checksum(),
        name="{OBJECT}-{FRAME}.fits",
        keywords=["FRAME", "CCD-TEMP"],
        on_receipt=to_table.send_nowait,
    )

    async def keep_house():
        with LiveTable(folder / "housekeeping.fits", name="HK", max_seconds=3600) as table:
            async for receipt in receipts:
                print(f"{receipt.name}: {receipt.status}")
                if receipt.accepted:
                    frame, celsius = receipt.keywords.values()
                    table.append({"TIME": [time.time()], "FRAME": [frame], "TEMP": [celsius]})
                    await anyio.to_thread.run_sync(table.flush)

    async with receipts, anyio.create_task_group() as group:
        group.start_soon(keep_house)
        async with to_table, receiver:
            await fs.read(camera()).write(receiver.urls[0])  # returns once every frame is safe


if __name__ == "__main__":
    anyio.run(main, Path(sys.argv[1]))
