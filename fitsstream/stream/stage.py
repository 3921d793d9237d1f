"""Stages: async generators with their arguments, waiting for events."""

from __future__ import annotations

import functools
import inspect
from collections.abc import AsyncIterator, Callable
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeAlias, TypeVar, overload

from fitsstream.core.errors import UsageError
from fitsstream.core.events import Event
from fitsstream.stream.event_stream import Events, EventStream

P = ParamSpec("P")
F = TypeVar("F")
_OfEvents: TypeAlias = Callable[Concatenate[EventStream, P], AsyncIterator[Event]]


class Step(NamedTuple):
    # The factory is what its module has under the function's name, so that is what pickles.
    factory: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    name: str
    needs_loop: bool = True
    ignores_data: bool = False
    is_ours: bool = False
    may_hold: bool = True
    """Whether it may ask for more of its input before it has passed on a file that has ended."""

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


class Late:
    """An argument that is read from a file, each time that the stage runs."""

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.value = functools.partial(function, *args)


class Fleeting:
    """An argument with sources that the stage opens, and which may be readable only once."""

    def lasting(self) -> Fleeting:
        """The same, in a form that any number of runs can read, in any process."""
        raise NotImplementedError


def settled(stages: Stage) -> Stage:
    """The same with its files read now, once for the many runs of a batch or a receiver."""

    def now(argument: Any) -> Any:
        if isinstance(argument, Fleeting):
            return argument.lasting()
        return argument.value() if isinstance(argument, Late) else argument

    return Stage(*(step._replace(args=tuple(map(now, step.args))) for step in stages._steps))


def steps_of(candidate: object) -> tuple[Step, ...]:
    if isinstance(candidate, Stage):
        return candidate._steps
    name = getattr(candidate, "__name__", None)
    if inspect.isasyncgenfunction(candidate):
        raise TypeError(f"{name} is not a stage: decorate it with @fitsstream.stage, and call it")
    if inspect.isgeneratorfunction(candidate):
        raise TypeError(
            f"{name} is not a stage: decorate it with @fitsstream.hdu_stage, and call it"
        )
    if callable(candidate):
        raise TypeError(f"{name} is not a stage yet: call it, as in {name}()")
    raise TypeError(f"only a stage can follow |, not {type(candidate).__name__}")


@overload
def stage(function: _OfEvents[P], *, headers_only: bool = False) -> Callable[P, Stage]: ...
@overload
def stage(*, headers_only: bool = False) -> Callable[[_OfEvents[P]], Callable[P, Stage]]: ...
def stage(function: Any = None, *, headers_only: bool = False) -> Any:
    """Make a stage of an async generator that takes events, then its own arguments.

    Calling the result with those arguments gives the stage. The pipeline closes the generator.

    Args:
        headers_only: A promise to pass data on, or drop it, without looking at it. Data that no
            later stage wants is then never read.
    """
    if function is None:
        return functools.partial(stage, headers_only=headers_only)
    if not inspect.isasyncgenfunction(function):
        name = getattr(function, "__name__", function)
        raise UsageError(f"{name} must be an async generator: async def, with yield")
    signature = inspect.signature(function)

    @functools.wraps(function)
    def factory(*args: Any, **kwargs: Any) -> Stage:
        signature.bind(None, *args, **kwargs)  # a wrong call fails here, not when it runs
        return Stage(Step(factory, args, kwargs, **traits))

    own = list(signature.parameters.values())[1:]
    traits = declare(factory, signature.replace(parameters=own), ignores_data=headers_only)
    return factory


def declare(factory: Any, signature: inspect.Signature, **traits: Any) -> dict[str, Any]:
    """Mark a function as a maker of stages. Gives the fields for its steps."""
    factory.__signature__ = signature.replace(return_annotation=Stage)
    factory._traits = traits = traits | {"name": factory.__name__.lstrip("_")}
    return traits


def is_declared(candidate: object) -> bool:
    return inspect.isfunction(candidate) and hasattr(candidate, "_traits")


def builtin(factory: F) -> F:
    """Mark a stage of ours, which waits only on its events and its Runtime, so needs no loop."""
    traits = vars(factory)["_traits"]
    traits |= {"needs_loop": False, "is_ours": True, "may_hold": False}
    traits["name"] = traits["name"].replace("_", "-")
    return factory


def joins_files(factory: F) -> F:
    """Mark a built-in stage that keeps files for later."""
    vars(factory)["_traits"]["may_hold"] = True
    return factory
