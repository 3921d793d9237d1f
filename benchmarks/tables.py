"""The jobs that decode: filters, cutouts and stamps."""

from benchmarks.job import SCRIPTS, Job

FILTER = "ENERGY > 5000 && GRADE < 4"
SCREENED_IMAGE = "[EVENTS][gtifilter() && regfilter('src.reg')][bin (X,Y)=4]"
SAME_DATA = f"{SCRIPTS} same_data ours peer"


def _filter(title: str, name: str, pipes: int, ratio: float | None, memory: int) -> Job:
    """`pipes` is 0 for files, 1 for a pipe in, and 2 for pipes in and out."""
    feed = f"cat {name} | " * (pipes > 0)
    ours = [f"{name} ours", "- ours", "- -"][pipes]
    source, sink = [(name, "peer"), ("stdin", "peer"), ("stdin", "stdout | cat > peer")][pipes]
    return Job(
        title,
        "`fitscopy stdin`" if pipes else "`fitscopy`",
        (name,),
        f"{feed}fitsstream pipe {ours} where '{FILTER}'" + " | cat > ours" * (pipes > 1),
        f"{feed}fitscopy '{source}[EVENTS][{FILTER}]' {sink}",
        SAME_DATA,
        ratio,
        memory,
    )


def _own_filter(title: str, name: str) -> Job:
    return Job(
        title,
        "`where`",
        (name,),
        f"fitsstream pipe --plugin benchmarks.own_where {name} ours hard",
        f"fitsstream pipe {name} peer where '{FILTER}'",
        SAME_DATA,
        ratio=1.2,
        memory=64,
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
    "filter": _filter("Filter events, file to file", "events.fits", 0, 0.5, 64),
    "filter-pipe": _filter("Filter events from a pipe", "events.fits", 1, 0.33, 64),
    "filter-pipes": _filter("Filter events, pipe to pipe", "events.fits", 2, None, 64),
    "filter-gzip": _filter("Filter gzipped events", "events.fits.gz", 0, 0.6, 64),
    "filter-ragged": _filter("Filter ragged from a pipe", "ragged.fits", 1, 0.5, 128),
    "own-filter": _own_filter("Filter events by a user's stage", "events.fits"),
    "own-filter-ragged": _own_filter("Filter ragged by a user's stage", "ragged.fits"),
    "name": Job(
        "Screen and bin events from a pipe",
        "`fitscopy stdin`",
        ("sky-events.fits", "src.reg"),
        f'cat sky-events.fits | fitsstream pipe -- "-{SCREENED_IMAGE}" ours',
        f'cat sky-events.fits | fitscopy "stdin{SCREENED_IMAGE}" peer',
        SAME_DATA,
        ratio=0.7,
        memory=96,
    ),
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
    "cutout-small": Job(
        "Cut 10 x 10 out of one small image",
        "`fitscopy`",
        ("small.fits",),
        "fitsstream pipe small.fits ours cutout 1:10,1:10",
        "fitscopy 'small.fits[1:10,1:10]' peer",
        SAME_DATA,
        ratio=None,
    ),
    "stamps": _stamps("Decode stamps in one pipeline", "our_stamps", 0.25),
    "stamps-singly": _stamps("Decode stamps, a pipeline for each", "our_stamps_singly", None),
}
