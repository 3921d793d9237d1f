"""The jobs that change images."""

from benchmarks.job import SCRIPTS, Job
from benchmarks.tables import SAME_DATA

FRAMES = ("float.fits", *(f"float{n}.fits" for n in range(2, 6)))

JOBS = {
    "cutout": Job(
        "Cut 8000 x 8000 out of image",
        "`fitscopy`",
        ("image.fits",),
        "fitsstream pipe image.fits ours cutout 4001:12000,4001:12000",
        "fitscopy 'image.fits[4001:12000,4001:12000]' peer",
        SAME_DATA,
        ratio=0.7,
        memory=48,
    ),
    "cutout-small": Job(
        "Cut 10 x 10 out of one small image",
        "`fitscopy`",
        ("small.fits",),
        "fitsstream pipe small.fits ours cutout 1:10,1:10",
        "fitscopy 'small.fits[1:10,1:10]' peer",
        SAME_DATA,
        ratio=None,
    ),
    "pixels": Job(
        "`(X-100)*2.5` on float",
        "`fitscopy`",
        ("float.fits",),
        "fitsstream pipe float.fits ours pixels '(X-100)*2.5'",
        "fitscopy 'float.fits[pix (X-100)*2.5]' peer",
        SAME_DATA,
        ratio=0.3,
    ),
    "rebin": Job(
        "Rebin float by the mean of 4 x 4",
        "fitsio, numpy",
        ("float.fits",),
        "fitsstream pipe float.fits ours rebin --mean 4",
        f"{SCRIPTS} numpy_rebin float.fits peer",
        f"{SCRIPTS} close_pixels ours peer",
        ratio=0.5,
    ),
    "stack": Job(
        "Median of five float, from a pipe",
        "fitsio, numpy",
        FRAMES,
        f"cat {' '.join(FRAMES)} | fitsstream pipe - ours stack --method median",
        f"{SCRIPTS} numpy_median peer {' '.join(FRAMES)}",
        SAME_DATA,
        ratio=0.5,
        memory=128,
    ),
}
