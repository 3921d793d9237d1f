"""One row of the table. Each side is a shell pipeline that writes `ours`, `peer` or /dev/null."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = os.environ | {
    "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}",
    "PYTHONPATH": str(ROOT),
}
FOLDER = ROOT / "build" / "bench"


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
    memory: int | None = 64


SCRIPTS = "python -m benchmarks.scripts"
