"""Running one function over many items, in processes that may die.

Both ways yield each item with its result as it comes, or with a text that says how it was lost.
"""

from __future__ import annotations

import multiprocessing
import os
import pickle
import signal
import time
from collections import Counter, deque
from collections.abc import Callable, Generator, Hashable, Sequence
from contextlib import ExitStack, closing, suppress
from functools import partial
from itertools import islice
from multiprocessing.connection import Connection, wait
from types import FrameType
from typing import Any, Generic, TypeVar

from fitsstream.core.errors import TransportError, UsageError, needs_extra
from fitsstream.runtime import system
from fitsstream.runtime.blocking import WAKING

Item = TypeVar("Item", bound=Hashable)

_ATTEMPTS = 2  # an item that kills two workers is taken to be the cause
_SUBMITTED = 1000  # tasks that a scheduler knows of at one time


_STOP = system.USER_SIGNAL  # from the parent to a worker that is busy
_GRACE = 20.0  # seconds in which it may abort its upload, before it is killed


def _serve(link: Connection, work: bytes, deaf_to: Sequence[int]) -> None:
    heard: list[int] = []

    def unwind(number: int, frame: FrameType | None) -> None:
        heard.append(number)
        if len(heard) == 1:  # as on Ctrl-C, for which a running event loop has its own handler
            on_ctrl_c = signal.getsignal(signal.SIGINT)
            (on_ctrl_c if callable(on_ctrl_c) else signal.default_int_handler)(signal.SIGINT, frame)

    # The parent hears these, and ends this process. SIGINT keeps a handler, but stays blocked.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    system.block_signals([signal.SIGINT])
    for number in filter(None, (_STOP, *system.ENDING_SIGNALS)):
        was_ignored = number != _STOP and signal.getsignal(number) is signal.SIG_IGN  # as by nohup
        signal.signal(number, signal.SIG_IGN if was_ignored or number in deaf_to else unwind)
    system.block_signals(set(deaf_to) - {signal.SIGINT}, blocked=False)
    with suppress(EOFError, ConnectionError, KeyboardInterrupt):
        function = pickle.loads(work)
        while not heard:
            result = function(link.recv())
            if not heard:
                link.send(result)
    if heard:
        signal.signal(heard[0], signal.SIG_DFL)
        signal.raise_signal(heard[0])


class _Worker:
    """A process of its own, unlike one of a pool, so that its death concerns one item only."""

    def __init__(self, work: bytes, deaf_to: Sequence[int]) -> None:
        context = multiprocessing.get_context("spawn")  # a fork would copy other threads' locks
        self.link, far = context.Pipe()
        self.process = context.Process(target=_serve, args=(far, work, deaf_to), daemon=True)
        with far, system.children_deaf_to(deaf_to):  # while it starts, too
            self.process.start()

    def interrupt(self) -> None:
        if _STOP is None:
            self.link.close()  # it ends when its item is done
        elif self.process.pid is not None and self.process.is_alive():
            os.kill(self.process.pid, _STOP)

    def stop(self) -> int | None:
        self.link.close()
        self.process.kill()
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
        deaf_to = [signal.SIGINT, *system.ENDING_SIGNALS * standing]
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
            links = [*self._busy, *([] if fd is None else [fd])]
            ready = wait(links, WAKING if seconds is None else seconds)
            if not ready and seconds is None:
                continue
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
        busy = [worker for worker, _ in self._busy.values()]
        try:
            for worker in busy:
                worker.interrupt()
            deadline = time.monotonic() + _GRACE
            for worker in busy:
                worker.process.join(max(0, deadline - time.monotonic()))
        finally:
            for worker in self._idle + busy:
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
