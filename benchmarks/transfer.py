"""Sending between two processes. Each side starts its own server, and times only the transfer."""

from benchmarks.job import Job

# rsync cannot choose a free port, and says nothing when it is ready.
_RSYNC = """rsync_daemon() {
    port=$(python -c 'import socket
print(socket.create_server(("127.0.0.1", 0)).getsockname()[1])')
    printf '%s\\n' 'use chroot = no' '[in]' "path = $PWD/received" 'read only = no' > rsyncd.conf
    [ "$(id -u)" != 0 ] || printf '%s\\n' 'uid = 0' 'gid = 0' >> rsyncd.conf
    mkdir received
    (for _ in $(seq 400); do
        rsync rsync://127.0.0.1:$port/ &> /dev/null && echo rsync://127.0.0.1:$port && break
        sleep 0.05
    done) &
    exec rsync --daemon --no-detach --config rsyncd.conf --log-file /dev/null \\
        --address 127.0.0.1 --port $port < /dev/null
}"""


def _side(server: str, transfer: str, after: str = "") -> str:
    """The script waits for its server to end, so that the server's peak memory counts too."""
    return f"""
        rm -rf received announced; sync
        {server} > announced 2>&1 &
        trap "kill $!; wait $! || true; rm -rf received" EXIT
        for _ in $(seq 400); do grep -qs :// announced && break; sleep 0.05; done
        url=$(grep -m 1 -o '[a-z]*://[0-9.:]*' announced)
        start=$(date +%s.%N)
        {transfer}
        awk "BEGIN {{print $(date +%s.%N) - $start}}" > seconds
        {after}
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
    "flood": Job(
        "Send 2,000 files of 14 KB",
        "`rsync -r --fsync` to its daemon",
        ("flood",),
        _side(
            "fitsstream receive --listen http://127.0.0.1:0 received",
            "fitsstream send -q flood $url > sent",
            "[ $(cat sent received/receipts.jsonl | grep -c '\"stored\"') = 4000 ]\n"
            "(cd received; sha256sum *.fits) > ours",
        ),
        _RSYNC
        + _side(
            "rsync_daemon",
            "rsync -r --fsync flood/ $url/in",
            "(cd received; sha256sum *.fits) > peer",
        ),
        "cmp ours peer; (cd flood; sha256sum *.fits) | cmp ours",
        ratio=1.5,
        memory=96,
    ),
}
