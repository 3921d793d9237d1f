"""What the rules about table data share: whole rows, and a bounded count of the bad ones."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fitsstream.core.errors import LimitError
from fitsstream.core.limits import Limits
from fitsstream.data.scaling import Array
from fitsstream.data.schema import Column
from fitsstream.verify.findings import Fault

BATCH = 1 << 19  # bytes; fewer wait for more, as each batch costs a few calls for each column


def require_room(size: int, what: str, limits: Limits) -> None:
    if size > limits.row:
        raise LimitError(f"{what} takes {size} bytes, over the row limit of {limits.row}")


class RowCutter:
    """Calls `check(first, rows)` with the whole rows in bytes that are cut anywhere."""

    def __init__(self, width: int, limits: Limits, check: Callable[[int, Array], None]) -> None:
        require_room(width, "a row", limits)
        self._width = width
        self._check = check
        self._held = bytearray()
        self._done = 0

    def feed(self, data: memoryview) -> None:
        self._held += data
        if len(self._held) >= max(BATCH, self._width):
            self.flush()

    def flush(self) -> None:
        if count := len(self._held) // self._width:
            held, self._held = self._held, self._held[count * self._width :]
            rows = np.frombuffer(held, np.uint8, count * self._width)
            self._check(self._done, rows.reshape(count, self._width))
            self._done += count


class Tally:
    """One fault for each code and column: the first row that has it, and how many do."""

    def __init__(self) -> None:
        self._faults: dict[tuple[int, str], Fault] = {}

    def add(
        self,
        code: str,
        column: Column | None,
        first: int,
        bad: Array,
        say: Callable[[int], str],
        section: str = "",
    ) -> None:
        """Count the `bad` among rows that start at `first`. `say` describes one by its position."""
        count = int(np.count_nonzero(bad))
        if not count:
            return
        key = column.number if column else 0, code
        if key not in self._faults:
            at = int(bad.argmax())
            message = f"{column.label if column else 'the row'} {say(at)}"
            self._faults[key] = Fault(
                code, message, section=section, column=key[0] or None, row=first + at + 1, rows=0
            )
        self._faults[key] = self._faults[key]._replace(rows=self._faults[key].rows + count)

    def faults(self) -> list[Fault]:
        return [self._faults[key] for key in sorted(self._faults)]
