"""Stages: async generators with their arguments, waiting for events."""

from __future__ import annotations

import functools
import inspect
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, replace
from typing import Any, Concatenate, ParamSpec

from fitsstream.core.errors import UsageError
from fitsstream.core.events import Event
from fitsstream.pipeline.stream import Events, EventStream

P = ParamSpec("P")


@dataclass(frozen=True, slots=True)
class Step:
    # The factory is what its module has under the function's name, so that is what pickles.
    factory: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    name: str
    needs_loop: bool = True
    ignores_data: bool = False

    def start(self, upstream: EventStream) -> Events:
        events: Events = self.factory.__wrapped__(upstream, *self.args, **self.kwargs)
        return events


class Stage:
    """One or more steps of a pipeline. `stage | stage` is a stage, and can be used many times."""

    def __init__(self, *steps: Step) -> None:
        self._steps = steps

    def __or__(self, other: Stage) -> Stage:
        return Stage(*self._steps, *steps_of(other))

    def __repr__(self) -> str:
        return f"<Stage {' | '.join(step.name for step in self._steps)}>"


def steps_of(candidate: object) -> tuple[Step, ...]:
    if isinstance(candidate, Stage):
        return candidate._steps
    name = getattr(candidate, "__name__", None)
    if inspect.isasyncgenfunction(candidate):
        raise TypeError(f"{name} is not a stage: decorate it with @fitsstream.stage, and call it")
    if callable(candidate):
        raise TypeError(f"{name} is not a stage yet: call it, as in {name}()")
    raise TypeError(f"only a stage can follow |, not {type(candidate).__name__}")


def stage(
    function: Callable[Concatenate[EventStream, P], AsyncIterator[Event]],
) -> Callable[P, Stage]:
    """Make a stage of an async generator that takes events, then its own arguments.

    Calling the result with those arguments gives the stage. The pipeline closes the generator.
    """
    if not inspect.isasyncgenfunction(function):
        raise UsageError(f"{function.__name__} must be an async generator: async def, with yield")
    signature = inspect.signature(function)

    @functools.wraps(function)
    def factory(*args: P.args, **kwargs: P.kwargs) -> Stage:
        signature.bind(None, *args, **kwargs)  # a wrong call fails here, not when it runs
        return Stage(Step(factory, args, kwargs, function.__name__.lstrip("_"), **traits))

    traits: dict[str, bool] = vars(factory).setdefault("_traits", {})
    own = list(signature.parameters.values())[1:]
    vars(factory)["__signature__"] = signature.replace(parameters=own, return_annotation=Stage)
    return factory


def builtin(
    function: Callable[Concatenate[EventStream, P], AsyncIterator[Event]],
) -> Callable[P, Stage]:
    """`stage`, for one that waits only on its events and its Runtime, and so needs no loop."""
    factory = stage(function)
    vars(factory)["_traits"]["needs_loop"] = False
    return factory


def ignores_data(factory: Callable[P, Stage]) -> Callable[P, Stage]:
    """Mark a stage that never looks at data, so that later stages can skip through it."""
    vars(factory)["_traits"]["ignores_data"] = True
    return factory


def relabelled(shared: Stage, name: str, needs_loop: bool = False) -> Stage:
    """A stage whose generator serves several, under the name that the user knows."""
    return Stage(*(replace(step, name=name, needs_loop=needs_loop) for step in shared._steps))
