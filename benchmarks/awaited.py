"""A filter as an asyncio program runs it: python -m benchmarks.awaited SRC DST EXPRESSION."""

import asyncio
import sys

import fitsstream as fs
from fitsstream.stages import where

asyncio.run((fs.read(sys.argv[1]) | where(sys.argv[3])).write(sys.argv[2]))
