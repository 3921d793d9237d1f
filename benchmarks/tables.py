"""The jobs that decode: filters, a cutout and stamps."""

from benchmarks.job import SCRIPTS, Job

FILTER = "ENERGY > 5000 && GRADE < 4"
SAME_DATA = f"{SCRIPTS} same_data ours peer"


def _filter(title: str, name: str, piped: bool, ratio: float, memory: int) -> Job:
    ours = f"cat {name} | fitsstream pipe - -" if piped else f"fitsstream pipe {name} ours"
    peer = f"cat {name} | fitscopy 'stdin" if piped else f"fitscopy '{name}"
    return Job(
        title,
        "`fitscopy stdin`" if piped else "`fitscopy`",
        (name,),
        f"{ours} where '{FILTER}'" + " | cat > ours" * piped,
        f"{peer}[EVENTS][{FILTER}]' " + ("stdout | cat > peer" if piped else "peer"),
        SAME_DATA,
        ratio,
        memory,
    )


def _stamps(title: str, script: str, ratio: float | None) -> Job:
    ours, peer = (f"{SCRIPTS} {each} stamps.pickle" for each in (script, "astropy_stamps"))
    return Job(
        title,
        "astropy",
        ("stamps.pickle",),
        f"{ours} > ours",
        f"{peer} > peer",
        "cmp ours peer",
        ratio,
    )


JOBS = {
    "filter": _filter("Filter events, file to file", "events.fits", False, 0.5, 64),
    "filter-pipe": _filter("Filter events, pipe to pipe", "events.fits", True, 0.33, 64),
    "filter-gzip": _filter("Filter gzipped events", "events.fits.gz", False, 0.6, 64),
    "filter-ragged": _filter("Filter ragged, pipe to pipe", "ragged.fits", True, 0.5, 128),
    "cutout": Job(
        "Cut 8000 x 8000 out of image",
        "`fitscopy`",
        ("image.fits",),
        "fitsstream pipe image.fits ours cutout 4001:12000,4001:12000",
        "fitscopy 'image.fits[4001:12000,4001:12000]' peer",
        SAME_DATA,
        ratio=1.0,
        memory=64,
    ),
    "stamps": _stamps("Decode stamps in one pipeline", "our_stamps", 0.25),
    "stamps-singly": _stamps("Decode stamps, a pipeline for each", "our_stamps_singly", None),
}
