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
        ratio=0.6,
        memory=96,
    ),
    "compress": Job(
        "Rice-compress image",
        "`fpack -S`",
        ("image.fits",),
        "fitsstream pipe image.fits - compress > ours",
        "fpack -S image.fits > peer",
        "cmp <(funpack -C -S ours) image.fits && cmp <(funpack -C -S peer) image.fits",
        ratio=0.55,
        memory=96,
    ),
    "quantize": Job(
        "Quantize and compress float",
        "`fpack -S`",
        ("float.fits",),
        "fitsstream pipe -q float.fits - compress --quantize 4 > ours",
        "fpack -S float.fits > peer",
        f"{SCRIPTS} as_faithful float.fits ours peer",
        ratio=0.5,
        memory=128,
    ),
    "unquantize": Job(
        "Decompress that",
        "`funpack -S`",
        ("float.fits.fz",),
        "fitsstream pipe float.fits.fz - decompress > ours",
        "funpack -S float.fits.fz > peer",
        f"{SCRIPTS} same_data ours peer",
        ratio=0.6,
        memory=128,
    ),
}
