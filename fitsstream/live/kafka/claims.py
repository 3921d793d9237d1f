"""The partitions that this member of a group holds, and how far each may be committed.

The client commits only the offsets that are stored with it: at intervals, before it gives up a
partition, and when it closes. They are stored here, and only once the sink has them safe.

A partition can be taken away while its files are still with a stage or the sink. Its next owner
then gives them again, which loses nothing. If that is this member, it passes over what it has
given already, and commits that as soon as it is safe.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from fitsstream.live.kafka.link import kafka

_ASKING = 2.0  # seconds


@dataclass(slots=True)
class _Claim:
    floor: int | None = None
    """Where the group is known to be. To commit less would undo another member's work."""
    repeats_until: int = 0
    is_at_end: bool = False


class Claims:
    def __init__(self, consumer: Any, topic: str) -> None:
        self.given: dict[int, int] = {}
        """For each partition, the offset after the last message that the pipeline has had."""
        self._consumer, self._topic = consumer, topic
        self._held: dict[int, _Claim] = {}
        self._safe: Mapping[int, int] = {}
        self._storing = threading.Lock()  # `secure` may be called while a thread polls

    @property
    def are_at_end(self) -> bool:
        return all(claim.is_at_end for claim in list(self._held.values()))

    def gain(self, partitions: Iterable[int]) -> None:
        for partition in partitions:
            self._held[partition] = _Claim(repeats_until=self.given.get(partition, 0))

    def lose(self, partitions: Iterable[int]) -> None:
        with self._storing:
            for partition in partitions:
                self._held.pop(partition, None)

    def reached(self, partition: int, offset: int, is_end: bool = False) -> bool:
        """Note a message, or the end of a partition. Says whether it is ours, and is new."""
        if (claim := self._held.get(partition)) is None:
            return False
        if claim.floor is None:
            claim.floor = offset
            self._store()
        claim.is_at_end = is_end
        if is_end or offset >= claim.repeats_until:
            claim.repeats_until = 0
        return not claim.repeats_until

    def secure(self, offsets: Mapping[int, int]) -> None:
        """All is safe up to these, which `given` once was."""
        self._safe = offsets
        self._store()

    def settle(self) -> None:
        """Before leaving, ask where the group is in partitions that came back but are unread."""
        unread = [n for n, claim in self._held.items() if claim.floor is None and n in self._safe]
        if places := [kafka.TopicPartition(self._topic, n) for n in unread]:
            with suppress(kafka.KafkaException):  # their files will come again
                for place in self._consumer.committed(places, timeout=_ASKING):
                    if place.error is None and (claim := self._held.get(place.partition)):
                        claim.floor = max(0, place.offset)
            self._store()

    def _store(self) -> None:
        with self._storing:
            for partition, offset in self._safe.items():
                claim = self._held.get(partition)
                if claim is None or claim.floor is None or offset <= claim.floor:
                    continue
                place = kafka.TopicPartition(self._topic, partition, offset)
                with suppress(kafka.KafkaException):  # it has just gone, and we are yet to hear
                    self._consumer.store_offsets(offsets=[place])
                    claim.floor = offset
