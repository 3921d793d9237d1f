"""The jobs that write another format. Peers and checks: python -m benchmarks.exports NAME ARG..."""

import sys
from typing import Any

from benchmarks.job import Job

HERE = "python -m benchmarks.exports"


def _columns(path: str) -> dict[str, Any]:
    import fitsio

    rows = fitsio.read(path)
    return {
        name: rows[name].astype(rows[name].dtype.newbyteorder("=")) for name in rows.dtype.names
    }


def polars_csv(source: str, target: str) -> None:
    import polars

    polars.DataFrame(_columns(source)).write_csv(target)


def pyarrow_parquet(source: str, target: str) -> None:
    import pyarrow
    from pyarrow import parquet

    parquet.write_table(pyarrow.table(_columns(source)), target)


def same_csv(source: str, *outputs: str) -> None:
    """The two spell some floats differently, so each is read back and held against the source."""
    import polars

    expected = polars.DataFrame(_columns(source))
    for path in outputs:
        assert polars.read_csv(path, schema_overrides=expected.schema).equals(expected), path


def same_parquet(ours: str, peer: str) -> None:
    import polars

    assert polars.read_parquet(ours).equals(polars.read_parquet(peer))


JOBS = {
    "csv": Job(
        "Write few as CSV",
        "fitsio and polars",
        ("few.fits",),
        "fitsstream pipe --format csv few.fits ours",
        f"{HERE} polars_csv few.fits peer",
        f"{HERE} same_csv few.fits ours peer",
        ratio=1.5,
        memory=160,
    ),
    "csv-stilts": Job(
        "Write few as CSV",
        "STILTS",
        ("few.fits",),
        "fitsstream pipe --format csv few.fits ours",
        "stilts tcopy in=few.fits ifmt=fits out=peer ofmt=csv",
        f"{HERE} same_csv few.fits ours peer",
        ratio=None,
        memory=160,
    ),
    "parquet": Job(
        "Write events as Parquet",
        "fitsio and pyarrow",
        ("events.fits",),
        "fitsstream pipe --format parquet events.fits ours",
        f"{HERE} pyarrow_parquet events.fits peer",
        f"{HERE} same_parquet ours peer",
        ratio=0.6,
        memory=192,
    ),
    "gzip": Job(
        "Write few gzipped",
        "`pigz -1`",
        ("few.fits",),
        "fitsstream pipe few.fits ours.gz && mv ours.gz ours",
        "pigz -1 < few.fits > peer",
        "cmp <(pigz -d < ours) <(pigz -d < peer)",
        ratio=0.5,
        memory=64,
    ),
}

if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
