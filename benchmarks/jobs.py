"""Every job, by the name that chooses it."""

from benchmarks import alerts, tables, tiles, transfer, verification
from benchmarks.job import SCRIPTS, Job

JOBS = {
    "copy": Job(
        "Copy events, pipe to pipe",
        "`cat`",
        ("events.fits",),
        "cat events.fits | fitsstream pipe - - | cat > /dev/null",
        "cat events.fits | cat | cat > /dev/null",
        "cmp ours peer",
        ratio=1.0,
        memory=48,
    ),
    "keyword": Job(
        "One keyword from every HDU of many",
        "rustfits",
        ("many.fits",),
        "fitsstream header -k KEY50 many.fits > ours",
        f"{SCRIPTS} rustfits_keyword many.fits KEY50 > peer",
        "tail -n +2 ours | awk '{print $3}' | cmp - peer",
        ratio=1.0,
        memory=48,
    ),
    "startup": Job(
        "Print one small header",
        "`fitsheader`",
        ("small.fits",),
        "fitsstream header small.fits > ours",
        "fitsheader small.fits > peer",
        "diff -b <(grep = ours) <(grep = peer)",
        ratio=0.5,
    ),
    **verification.JOBS,
    **tables.JOBS,
    **alerts.JOBS,
    **tiles.JOBS,
    **transfer.JOBS,
}
