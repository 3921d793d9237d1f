"""Sorting, against the whole table in numpy: python -m benchmarks.sorting IN OUT"""

import sys

from benchmarks.job import SCRIPTS, Job
from benchmarks.tables import against_stilts

JOBS = {
    "sort": Job(
        "Sort events by ENERGY",
        "fitsio, `argsort`",
        ("events.fits",),
        "fitsstream pipe events.fits ours sort ENERGY",
        "python -m benchmarks.sorting events.fits peer",
        f"{SCRIPTS} same_data ours peer",
        ratio=0.7,
        memory=256,
    ),
    "sort-stilts": against_stilts(
        "Sort events by ENERGY", "events.fits", "sort ENERGY", 'sort "ENERGY ID"', memory=256
    ),
}

if __name__ == "__main__":
    import fitsio

    rows = fitsio.read(sys.argv[1])
    fitsio.write(sys.argv[2], rows.take(rows["ENERGY"].argsort(kind="stable")), extname="EVENTS")
