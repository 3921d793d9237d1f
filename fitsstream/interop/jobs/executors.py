"""Running one function over many items, in processes that may die.

Both ways yield each item with its result as it comes, or with a text that says how it was lost.
"""

from __future__ import annotations

import multiprocessing
import pickle
import signal
from collections import Counter, deque
from collections.abc import Callable, Generator, Hashable, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import islice
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from typing import Any, Generic, TypeVar

from fitsstream.core.errors import TransportError, UsageError, needs_extra

Item = TypeVar("Item", bound=Hashable)

_ATTEMPTS = 2  # an item that kills two workers is taken to be the cause
_SUBMITTED = 1000  # tasks that a scheduler knows of at one time


def _serve(link: Connection, work: bytes, deaf_to: Sequence[int]) -> None:
    for number in deaf_to:  # the parent hears them, and ends this process
        signal.signal(number, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, deaf_to)
    function = pickle.loads(work)
    with suppress(EOFError, ConnectionError):
        while True:
            link.send(function(link.recv()))


class _Worker:
    """A process of its own, unlike one of a pool, so that its death concerns one item only."""

    def __init__(self, work: bytes, deaf_to: Sequence[int]) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would copy other threads' locks
        self.link, far = context.Pipe()
        self.process = context.Process(target=_serve, args=(far, work, deaf_to), daemon=True)
        self._is_deaf = signal.SIGTERM in deaf_to
        # It inherits the mask, and so is deaf while it starts, too. The tracker's start undoes one.
        resource_tracker.ensure_running()
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, deaf_to if self._is_deaf else ())
        try:
            with far:
                self.process.start()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def stop(self) -> int | None:
        self.link.close()
        (self.process.kill if self._is_deaf else self.process.terminate)()
        self.process.join()
        status = self.process.exitcode
        self.process.close()
        return status


class Workers(Generic[Item]):
    """`standing` ones start at once, and finish their items when the whole group is signalled."""

    def __init__(self, function: Callable[[Item], Any], count: int, standing: bool = False) -> None:
        try:
            work = pickle.dumps(function)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise UsageError(f"the stages cannot be sent to other processes: {error}") from None
        deaf_to = [signal.SIGINT, *[signal.SIGTERM, signal.SIGHUP] * standing]
        self._count, self._start = count, partial(_Worker, work, deaf_to)
        self._waiting, self._deaths = deque[Item](), Counter[Item]()
        self._idle = [self._start() for _ in range(count * standing)]
        self._busy: dict[Any, tuple[_Worker, Item]] = {}

    def submit(self, item: Item) -> None:
        self._waiting.append(item)

    def _hand_out(self) -> None:
        while self._waiting and len(self._busy) < self._count:
            while self._idle and not self._idle[-1].process.is_alive():
                self._idle.pop().stop()
            worker = self._idle.pop() if self._idle else self._start()
            self._busy[worker.link] = worker, (item := self._waiting.popleft())
            with suppress(ConnectionError):  # its death is met later
                worker.link.send(item)

    def next(self, seconds: float | None = None, fd: int | None = None) -> tuple[Item, Any] | None:
        """An item with its result; or None when the time is up or `fd` is readable."""
        while True:
            self._hand_out()
            ready = wait([*self._busy, *([] if fd is None else [fd])], seconds)
            if (link := next((each for each in ready if each in self._busy), None)) is None:
                return None
            worker, item = self._busy.pop(link)
            try:
                result = worker.link.recv()
                self._idle.append(worker)
            except (EOFError, ConnectionError):
                result = f"its worker process died, with status {worker.stop()}"
                self._deaths[item] += 1
                if self._deaths[item] < _ATTEMPTS:
                    self._waiting.append(item)
                    continue
            del self._deaths[item]
            return item, result

    def close(self) -> None:
        for worker in self._idle + [worker for worker, _ in self._busy.values()]:
            worker.stop()


def on_processes(
    function: Callable[[Item], Any], items: Sequence[Item], count: int
) -> Generator[tuple[Item, Any], None, None]:
    with closing(Workers(function, count)) as workers:
        for item in items:
            workers.submit(item)
        for _ in items:
            result = workers.next()
            assert result is not None
            yield result


def on_cluster(
    function: Callable[[Item], Any], items: Sequence[Item], scheduler: Any
) -> Generator[tuple[Item, Any], None, None]:
    """Dask itself runs a task again when its worker dies."""
    with needs_extra("dask", "a scheduler"):
        import distributed

    with ExitStack() as stack:
        client = scheduler
        if not isinstance(client, distributed.Client):
            try:
                client = stack.enter_context(distributed.Client(scheduler, set_as_default=False))
            except (OSError, ValueError) as error:
                raise TransportError(f"cannot connect: {error}", source=str(scheduler)) from None
        waiting, running = iter(items), dict[Any, Item]()
        finished = distributed.as_completed(loop=client.loop)
        stack.callback(lambda: client.cancel(list(running)))
        for _ in items:
            for item in islice(waiting, _SUBMITTED - len(running)):
                running[future := client.submit(function, item, pure=False)] = item
                finished.add(future)
            future = next(finished)
            try:
                result = future.result()
            except Exception as error:
                result = f"the cluster could not run it: {error!r}"
            yield running.pop(future), result
