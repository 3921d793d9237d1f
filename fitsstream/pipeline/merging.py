"""Several pipelines as one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import anyio

from fitsstream.core.errors import UsageError
from fitsstream.core.events import Event, FileEnd, FileStart
from fitsstream.pipeline.pipeline import Pipeline, read
from fitsstream.runtime.queue import Queue
from fitsstream.stream.context import Context
from fitsstream.stream.custody import Holder
from fitsstream.stream.event_stream import Events, is_live


@dataclass(frozen=True, slots=True)
class _Merged:
    pipelines: tuple[Pipeline, ...]
    needs_loop = True

    @property
    def is_live(self) -> bool:
        return any(is_live(each._origin) for each in self.pipelines)

    def open(self, context: Context) -> tuple[Events, None]:
        if context.custody is None:
            return self._events(context, None), None
        holder, context.custody.is_merged = context.custody.holder(), True
        return holder.leaving(self._events(context, holder)), None

    async def _events(self, context: Context, holder: Holder | None) -> Events:
        queue, turn = Queue[Event](context.runtime, 2), anyio.Semaphore(1)
        unfinished = len(self.pipelines)

        async def forward(pipeline: Pipeline) -> None:
            nonlocal unfinished
            try:
                async with pipeline._start(replace(context, settings=pipeline._settings)) as events:
                    async for event in events:
                        if holder and type(event) is FileEnd:
                            holder.files += 1
                        if type(event) is FileStart:
                            await turn.acquire()
                        await queue.put(event)
                        if type(event) is FileEnd:
                            turn.release()
            except Exception as error:
                queue.end(error)
            else:
                if not (unfinished := unfinished - 1):
                    queue.end()

        tasks = [context.runtime.spawn(partial(forward, each)) for each in self.pipelines]
        try:
            while (event := await queue.get()) is not None:
                yield event
        finally:
            for task in tasks:
                await task.stop()


def merge(*inputs: object) -> Pipeline:
    """Read pipelines or sources at the same time, and pass on their files as they come.

    The stream switches between inputs only between files. Later stages run with the options of
    the first input.
    """
    if not inputs:
        raise UsageError("merge needs at least one input")
    pipelines = tuple(each if isinstance(each, Pipeline) else read(each) for each in inputs)
    return Pipeline(_Merged(pipelines), pipelines[0]._settings)
