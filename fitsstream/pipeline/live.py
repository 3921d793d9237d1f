"""A live source and its stages as the origin of a pipeline, which a refused file does not end.

The stages are started anew for each file, so that one which fits nothing says so at once. From the
first that may hold files on, they run all night, and are started again only after a refusal.
What they make of a file waits until it is whole, so no sink sees a part of one.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import aclosing
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

from fitsstream.core.errors import FitsWarning, FormatError, LimitError, StageError, UsageError
from fitsstream.core.events import FileEnd
from fitsstream.pipeline.intake import Intake, WholeFile
from fitsstream.pipeline.reader import Reader
from fitsstream.stream.chain import Running
from fitsstream.stream.context import Context
from fitsstream.stream.custody import Holder
from fitsstream.stream.event_stream import Events, Skip
from fitsstream.stream.parking import Parking
from fitsstream.stream.stage import Stage, Step, settled
from fitsstream.transports import endpoints

_REFUSALS = FormatError, LimitError, StageError


class Live(NamedTuple):
    target: object
    steps: tuple[Step, ...] = ()

    @property
    def needs_loop(self) -> bool:
        return endpoints.scheme_of(self.target) not in (None, "kafka")

    @property
    def is_live(self) -> bool:
        return True

    def through(self, steps: tuple[Step, ...]) -> Live:
        return Live(self.target, steps)

    def open(self, context: Context) -> tuple[Events, Skip | None]:
        first = tuple(takewhile(lambda step: not step.may_hold, self.steps))
        files, rest = _FileByFile(Intake(self.target, context), first), self.steps[len(first) :]
        return (_all_night(files, rest, context), None) if rest else files.open(context)


class _FileByFile:
    """Each time that it is opened, it goes on from where it was."""

    needs_loop = False

    def __init__(self, intake: Intake, steps: Sequence[Step]) -> None:
        self.intake = intake
        self.holders: Sequence[Holder] = ()
        """Of the stages that follow."""
        self.is_alone = False
        """Whether those have a file, and nothing of any earlier one."""
        self._steps = steps

    def open(self, context: Context) -> tuple[Events, Skip | None]:
        reader = Reader(context)
        return self._events(reader, context), None if self._steps else reader.skip

    async def _events(self, reader: Reader, context: Context) -> Events:
        steps = self._steps
        if steps:
            steps = (await context.runtime.offload(settled, Stage(*steps), abandon=True))._steps
        while (file := await self.intake.next()) is not None:
            with Parking(context.settings.limits.spool) as made:
                if steps and not await self._make(file, steps, made, context):
                    continue
                self.is_alone = not any(holder.files for holder in self.holders)
                for event in made.events():
                    yield event
                if not steps:
                    async with aclosing(file.events(reader, context)) as events:
                        async for event in events:
                            yield event
                self.is_alone = False
                self.intake.finished(passed=bool(made.size or not steps))

    async def _make(
        self, file: WholeFile, steps: Sequence[Step], made: Parking, context: Context
    ) -> bool:
        """False if the file was refused."""
        is_whole = True
        try:
            async with Running(file, steps, replace(context, custody=None)) as events:
                async for event in events:
                    made.park(event)
                    is_whole = type(event) is FileEnd
        except UsageError:
            raise
        except _REFUSALS as error:
            fits_nothing = file.is_read and is_whole and isinstance(error, StageError)
            if not (fits_nothing and self.intake.has_passed):
                await self.intake.refused(error)
                return False
            context.tell(FitsWarning("no-fit", f"{error.message}; the file goes on", file.name))
        return True


async def _all_night(files: _FileByFile, steps: Sequence[Step], context: Context) -> Events:
    assert context.custody is not None
    while True:
        running, parking = Running(files, steps, context), Parking(context.settings.limits.spool)
        files.holders = running.holders
        try:
            async with running as events:
                async for event in events:
                    parking.park(event)
                    if type(event) is FileEnd:
                        for parked in parking.events():
                            yield parked
                        parking.close()
                        parking = Parking(context.settings.limits.spool)
            for parked in parking.events():  # of a stage that stopped within a file
                yield parked
            return
        except _REFUSALS as error:
            if isinstance(error, UsageError) or not files.is_alone:
                raise
            context.custody.forget(running.holders)
            files.is_alone = False
            await files.intake.refused(error)
        finally:
            parking.close()
