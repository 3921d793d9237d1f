"""Pixels as the events of an image whose BLANK is declared only if nulls do come.

BLANK costs an image of integers one value, which one without nulls may well need.
"""

from __future__ import annotations

from collections.abc import AsyncIterator
from dataclasses import replace

import numpy as np

from fitsstream.core.card import Card
from fitsstream.core.errors import StageError
from fitsstream.core.events import HDUEnd, HeaderEvent
from fitsstream.core.header import Header
from fitsstream.data.images import set_scaling
from fitsstream.data.scaling import Array, Scaling, split_nulls
from fitsstream.hdu.chunks import data_events
from fitsstream.stream.event_stream import Events


async def stored_image(
    header: Header, scaling: Scaling, runs: AsyncIterator[Array], spare: int | None, stage: str
) -> Events:
    """`spare` is the stored value for nulls, if there may be some and `scaling` has none."""
    undecided = spare is not None
    set_scaling(header, scaling)
    if undecided:
        header.append(Card(""))  # room for BLANK
    yield HeaderEvent(header.copy(), provisional=undecided)

    has_nulls = has_marker = False
    async for run in runs:
        values, nulls = split_nulls(run)
        nulls = np.isnan(values) if undecided and values.dtype.kind == "f" else nulls
        if undecided and nulls is not None and nulls.any():
            has_nulls, stored = True, replace(scaling, null=spare).store(run)
        else:
            stored = scaling.store(run)
            has_marker |= undecided and bool((stored == spare).any())
        if has_nulls and has_marker:
            advice = "choose a --blank" if stage == "astype" else "choose a wider type"
            raise StageError(f"{stage}: {spare} cannot mark the nulls; {advice}")
        for event in data_events(stored):
            yield event
    if has_nulls:
        header = Header([*header.cards[:-1], Card("BLANK", spare)])
    yield HDUEnd(header=header if undecided else None)
