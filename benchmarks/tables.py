"""The jobs that decode: filters, columns and stamps."""

from benchmarks.job import SCRIPTS, Job

FILTER = "ENERGY > 5000 && GRADE < 4"
SCREENED_IMAGE = "[EVENTS][gtifilter() && regfilter('src.reg')][bin (X,Y)=4]"
CONE = "angsep(RA,DEC,180,0) < 30"
BINS = "[bin X=0:8192:8,Y=0:8192:8]"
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


def _against_fitscopy(
    title: str, name: str, stages: str, brackets: str, ratio: float, check: str = SAME_DATA
) -> Job:
    ours, peer = f"fitsstream pipe {name} ours {stages}", f"fitscopy '{name}[1]{brackets}' peer"
    return Job(title, "`fitscopy`", (name,), ours, peer, check, ratio)


def _selection(title: str, name: str, test: str, ratio: float) -> Job:
    return _against_fitscopy(title, name, f"where '{test}'", f"[{test}]", ratio)


def against_stilts(title: str, name: str, stages: str, command: str, memory: int = 64) -> Job:
    peer = f"stilts tpipe in={name} ifmt=fits cmd='{command}' ofmt=fits-basic out=peer"
    ours = f"fitsstream pipe {name} ours {stages}"
    return Job(title, "STILTS", (name,), ours, peer, SAME_DATA, None, memory)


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
        memory=None,
    )


JOBS = {
    "filter": _filter("Filter events, file to file", "events.fits", 0, 0.3, 48),
    "filter-pipe": _filter("Filter events from a pipe", "events.fits", 1, 0.22, 48),
    "filter-pipes": _filter("Filter events, pipe to pipe", "events.fits", 2, None, 64),
    "filter-gzip": _filter("Filter gzipped events", "events.fits.gz", 0, 0.6, 64),
    "filter-ragged": _filter("Filter ragged from a pipe", "ragged.fits", 1, 0.2, 64),
    "filter-stilts": against_stilts(
        "Filter events, file to file", "events.fits", f"where '{FILTER}'", f'select "{FILTER}"'
    ),
    "filter-async": Job(
        "Filter events, awaited under asyncio",
        "`fitscopy`",
        ("events.fits",),
        f"python -m benchmarks.awaited events.fits ours '{FILTER}'",
        f"fitscopy 'events.fits[EVENTS][{FILTER}]' peer",
        SAME_DATA,
        ratio=0.45,
    ),
    "filter-text": _selection("Filter stars by a text", "stars.fits", 'CLASS == "QSO"', 0.6),
    "cone": _selection("Filter stars by a cone", "stars.fits", CONE, 0.8),
    "cone-stilts": against_stilts(
        "Filter stars by a cone",
        "stars.fits",
        f"where '{CONE}'",
        'select "skyDistanceDegrees(RA,DEC,180,0) < 30"',
    ),
    "filter-ascii": _selection("Filter ascii by a number", "ascii.fits", "MAG < 17", 1.0),
    "compute": _against_fitscopy(
        "Add a column to events",
        "events.fits",
        "compute 'R=sqrt(X*X+Y*Y)'",
        "[col *;R=sqrt(X*X+Y*Y)]",
        0.35,
    ),
    "columns": _against_fitscopy(
        "Keep three columns of events", "events.fits", "columns TIME,X,Y", "[col TIME;X;Y]", 0.15
    ),
    "bin": Job(
        "Bin events to 1024 x 1024",
        "`fitscopy`",
        ("events.fits",),
        f"fitsstream pipe 'events.fits[1]{BINS}' ours",
        f"fitscopy 'events.fits[1]{BINS}' peer",
        SAME_DATA,
        ratio=0.7,
    ),
    "stats": Job(
        "Statistics of events",
        "fitsio, numpy",
        ("events.fits",),
        "fitsstream stats --json events.fits > ours",
        f"{SCRIPTS} numpy_statistics events.fits > peer",
        f"{SCRIPTS} same_figures ours peer",
        ratio=0.3,
    ),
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
    "stamps": _stamps("Decode stamps in one pipeline", "our_stamps", 0.3),
    "stamps-singly": _stamps("Decode stamps, a pipeline for each", "our_stamps_singly", None),
}
