"""One row of the table. Each side is a shell pipeline that writes `ours`, `peer` or /dev/null."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Job:
    title: str
    peer_name: str
    inputs: tuple[str, ...]
    ours: str
    peer: str
    check: str
    """Fails unless the two outputs agree."""
    ratio: float | None
    memory: int | None = None


SCRIPTS = "python -m benchmarks.scripts"
