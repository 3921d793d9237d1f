"""Running one function over many items, in processes that may die.

Both ways yield each item with its result as it comes, or with a text that says how it was lost.
"""

from __future__ import annotations

import multiprocessing
import pickle
import signal
from collections import Counter, deque
from collections.abc import Callable, Generator, Hashable, Sequence
from contextlib import ExitStack, suppress
from itertools import islice
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar

from fitsstream.core.errors import TransportError, UsageError, needs_extra

Item = TypeVar("Item", bound=Hashable)

_ATTEMPTS = 2  # an item that kills two workers is taken to be the cause
_SUBMITTED = 1000  # tasks that a scheduler knows of at one time


def _serve(link: Connection, work: bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C, and ends this process
    function = pickle.loads(work)
    with suppress(EOFError, ConnectionError):
        while True:
            link.send(function(link.recv()))


class _Worker:
    """A process of its own, unlike one of a pool, so that its death concerns one item only."""

    def __init__(self, work: bytes) -> None:
        context = multiprocessing.get_context(
            "spawn"
        )  # a fork would copy the caller's threads' locks
        self.link, far = context.Pipe()
        self.process = context.Process(target=_serve, args=(far, work), daemon=True)
        with far:
            self.process.start()

    def stop(self) -> int | None:
        self.link.close()
        self.process.terminate()
        self.process.join()
        status = self.process.exitcode
        self.process.close()
        return status


def on_processes(
    function: Callable[[Item], Any], items: Sequence[Item], count: int
) -> Generator[tuple[Item, Any], None, None]:
    try:
        work = pickle.dumps(function)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise UsageError(f"the stages cannot be sent to other processes: {error}") from None
    waiting, deaths = deque(items), Counter[Item]()
    idle: list[_Worker] = []
    busy: dict[Any, tuple[_Worker, Item]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                worker = idle.pop() if idle else _Worker(work)
                busy[worker.link] = worker, (item := waiting.popleft())
                with suppress(ConnectionError):  # its death is met below
                    worker.link.send(item)
            link = wait(list(busy))[0]
            worker, item = busy.pop(link)
            try:
                result = worker.link.recv()
                idle.append(worker)
            except (EOFError, ConnectionError):
                result = f"its worker process died, with status {worker.stop()}"
                deaths[item] += 1
                if deaths[item] < _ATTEMPTS:
                    waiting.append(item)
                    continue
            yield item, result
    finally:
        for worker in idle + [worker for worker, _ in busy.values()]:
            worker.stop()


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
