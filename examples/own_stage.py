"""A stage of your own: python own_stage.py in.fits out.fits

It records a digest of each HDU's data in the header, which comes before that data.
"""

import hashlib
import sys
from dataclasses import replace

import fitsstream as fs


@fs.stage
async def digest(events, keyword="DATAMD5"):
    async for event in events:
        if isinstance(event, fs.HeaderEvent):
            header, md5 = event.header.copy(), hashlib.md5()
            header[keyword] = ("", "MD5 of the data and heap")
            event = replace(event, header=header.copy(), provisional=True)
        elif isinstance(event, fs.DataEvent | fs.HeapEvent):
            md5.update(event.data)
        elif isinstance(event, fs.HDUEnd):
            final = (event.header or header).copy()
            final[keyword] = md5.hexdigest()
            event = replace(event, header=final)
        yield event


if __name__ == "__main__":
    (fs.read(sys.argv[1]) | digest()).run(sys.argv[2])
