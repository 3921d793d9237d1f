"""Sending between two processes. Each side starts its own server, and times only the transfer."""

from benchmarks.job import Job


def _side(server: str, transfer: str) -> str:
    """The script waits for its server to end, so that the server's peak memory counts too."""
    return f"""
        rm -rf received announced; sync
        {server} > announced 2>&1 &
        trap "kill $!; wait $! || true; rm -rf received" EXIT
        for _ in $(seq 400); do grep -qs http:// announced && break; sleep 0.05; done
        url=$(grep -m 1 -o 'http://[0-9.:]*' announced)
        start=$(date +%s.%N)
        {transfer}
        awk "BEGIN {{print $(date +%s.%N) - $start}}" > seconds
    """


JOBS = {
    "send": Job(
        "Send events over loopback HTTP, with its digest",
        "`curl`, `sha256sum`, `sync`",
        ("events.fits",),
        _side(
            "fitsstream receive --listen http://127.0.0.1:0 received",
            "fitsstream send events.fits $url > ours",
        ),
        _side(
            "python -u -m http.server --bind 127.0.0.1 0",
            "curl -sSf --create-dirs -o received/events.fits $url/events.fits\n"
            "sha256sum received/events.fits > peer; sync received/events.fits",
        ),
        'grep -q "\\"sha256\\": \\"$(cut -c -64 peer)\\"" ours',
        ratio=1.0,
        memory=96,
    ),
}
