"""A case is an input, and what to do with it. Most put it through some stages."""

from collections.abc import Callable
from dataclasses import dataclass

import fitsstream as fs
from fitsstream import stages

MOST_OUTPUT = 4 << 20
# Columns of a format that the user gives rightly grow as far as the row limit. All else runs under
# the default, which is over the memory cap, so trusting a header is a finding.
LIMITS = fs.Limits(spool=32 << 20)
TIGHT = fs.Limits(spool=32 << 20, row=8 << 20)


@dataclass
class Case:
    action: Callable
    data: bytes
    arguments: tuple = ()

    def run(self):
        self.action(self.data, *self.arguments)


def drain(pipeline):
    """Serialize the output, or its first megabytes, and so check its sizes against its headers."""
    serializer, size = fs.Serializer(patch=lambda offset, raw: None), 0
    with pipeline.events() as events:
        for event in events:
            size += len(serializer.feed(event))
            if size > MOST_OUTPUT:
                return


def apply(data, *calls):
    grows = any("format" in options for *_, options in calls)
    pipeline = fs.read(data, limits=TIGHT if grows else LIMITS)
    for name, arguments, options in calls:
        pipeline |= getattr(stages, name)(*arguments, **options)
    drain(pipeline)


def call(name, *arguments, **options):
    return name, arguments, options
