"""Every job, by the name that chooses it."""

from dataclasses import replace

from benchmarks import (
    alerts,
    arrays,
    exports,
    images,
    sorting,
    tables,
    tiles,
    transfer,
    verification,
)
from benchmarks.job import SCRIPTS, Job

JOBS = {
    "copy": Job(
        "Copy events, pipe to pipe",
        "`cat`",
        ("events.fits",),
        "cat events.fits | fitsstream pipe - - | cat > /dev/null",
        "cat events.fits | cat | cat > /dev/null",
        "cmp ours peer",
        ratio=0.8,
        memory=48,
    ),
    "keyword": Job(
        "One keyword from every HDU of many",
        "rustfits",
        ("many.fits",),
        "fitsstream header -k KEY51 many.fits > ours",
        f"{SCRIPTS} rustfits_keyword many.fits KEY51 > peer",
        "tail -n +2 ours | awk '{print $3}' | cmp - peer",
        ratio=0.9,
        memory=48,
    ),
    "startup": Job(
        "Print one small header",
        "`fitsheader`",
        ("small.fits",),
        "fitsstream header small.fits > ours",
        "fitsheader small.fits > peer",
        "diff -b <(grep = ours) <(grep = peer)",
        ratio=0.25,
    ),
    "copy-many": Job(
        "Copy many",
        "`fitscopy`",
        ("many.fits",),
        "fitsstream pipe many.fits ours",
        "fitscopy many.fits peer",
        "cmp ours peer",
        ratio=1.0,
    ),
    "checksum-many": Job(
        "Add checksums to many",
        "`fitscopy`, only copying",
        ("many.fits",),
        "fitsstream pipe many.fits ours checksum",
        "fitscopy many.fits peer",
        f"{SCRIPTS} same_data ours peer && python -m benchmarks.verification ours | grep -q 20001",
        ratio=3.0,
    ),
    **verification.JOBS,
    **tables.JOBS,
    **exports.JOBS,
    **sorting.JOBS,
    **images.JOBS,
    **arrays.JOBS,
    **alerts.JOBS,
    **tiles.JOBS,
    **transfer.JOBS,
}


def _bare(name: str, loop: str, hdu: int, piped: bool = False) -> Job:
    """The same job with no fitsstream in it, which shows how much of its time is not ours."""
    job, bare = JOBS[name], "python -m benchmarks.bare"
    (source,) = job.inputs
    ours = f"cat {source} | {bare} {loop} - ours" if piped else f"{bare} {loop} {source} ours"
    check, title = f"{bare} agrees ours peer {hdu}", f"Bare numpy: {job.title}"
    return replace(job, title=title, ours=ours, check=check, ratio=None, memory=None)


JOBS |= {
    "filter-bare": _bare("filter", "where", 1),
    "filter-pipe-bare": _bare("filter-pipe", "where", 1, piped=True),
    "filter-async-bare": _bare("filter-async", "awaited", 1),
    "bin-bare": _bare("bin", "binned", 0),
    "cutout-bare": _bare("cutout", "cutout", 0),
    "rebin-bare": _bare("rebin", "rebin", 0),
}
