"""Closing what was opened, the latest first."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Any, TypeVar

from fitsstream.runtime.blocking import Runtime

T = TypeVar("T")


class Owner:
    """An exit stack for generators and spools: shielded from cancellation, and cheap to make."""

    def __init__(self, runtime: Runtime) -> None:
        self.runtime = runtime
        self._owned: list[Any] = []

    def own(self, closable: T) -> T:
        """Take over something that has `aclose`."""
        self._owned.append(closable)
        return closable

    def enter(self, manager: AbstractContextManager[T]) -> T:
        """Enter a context manager that need not hear of errors."""
        value = manager.__enter__()
        self._owned.append(manager)
        return value

    async def release(self, closable: Any) -> None:
        """Close it now, and not with the rest."""
        self._owned.remove(closable)
        await self.runtime.close(closable)

    async def aclose(self) -> None:
        while self._owned:
            latest = self._owned.pop()
            try:
                if hasattr(latest, "aclose"):
                    await self.runtime.close(latest)
                else:
                    latest.__exit__(None, None, None)
            except BaseException:
                await self.aclose()
                raise
