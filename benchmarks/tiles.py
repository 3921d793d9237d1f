"""The jobs that compress and decompress tiles."""

from benchmarks.job import SCRIPTS, Job

JOBS = {
    "decompress": Job(
        "Rice-decompress image",
        "`funpack -S`",
        ("image.fits.fz",),
        "fitsstream pipe image.fits.fz - decompress > ours",
        "funpack -S image.fits.fz > peer",
        f"{SCRIPTS} same_data ours peer",
        ratio=0.7,
        memory=128,
    ),
    "compress": Job(
        "Rice-compress image",
        "`fpack -S`",
        ("image.fits",),
        "fitsstream pipe image.fits - compress > ours",
        "fpack -S image.fits > peer",
        "cmp <(funpack -C -S ours) image.fits && cmp <(funpack -C -S peer) image.fits",
        ratio=0.7,
        memory=128,
    ),
}
