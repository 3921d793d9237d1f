"""The way of one file, however it came: parsed, checked, staged, synced, named and logged.

The bytes are in a part on disk before they are parsed. Without stages that part becomes the file,
so it is the very bytes that were sent; with them it is what the quarantine gets if they fail.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from fitsstream.core.errors import FitsError, FitsWarning, LimitError, TransportError
from fitsstream.pipeline.naming import BadName
from fitsstream.service.receipts import Receipt, http_status, log, reason_for
from fitsstream.service.receiver.arrivals import Arrival
from fitsstream.service.receiver.examination import LONGEST_TEXT, Examination
from fitsstream.service.receiver.folder import Offer
from fitsstream.service.receiver.names import unique_stem, with_digest
from fitsstream.service.receiver.site import Site, uncancelled
from fitsstream.transports import packing
from fitsstream.transports.files import file_sha256


class Intake:
    """`name` is the sender's. A file without one is named by the template, or else uniquely."""

    def __init__(self, site: Site, peer: str, name: str | None = None) -> None:
        self._site, self._rules = site, site.rules
        self._peer, self._name = peer, name
        self._template = None if name else site.rules.template
        self.found = Examination(site, name)

    def warn_later(self, warning: FitsWarning) -> None:
        """A warning from before the file's first byte."""
        self.found.early.append(warning)

    async def run(self, arrival: Arrival) -> tuple[Receipt, int]:
        """The receipt, and the HTTP status that goes with it."""
        try:
            try:
                await self.found.run(arrival)
            except (TransportError, LimitError):
                raise
            except Exception:
                await arrival.drain()  # the quarantine gets all of it
                raise
            receipt = await uncancelled(self._accept, arrival)
            status = 201 if receipt.status == "stored" else 200
        except BaseException as error:
            status, stopped = http_status(error), not isinstance(error, Exception)
            may_pass = stopped or (isinstance(error, TransportError) and status >= 500)
            if arrival.resumable and may_pass:
                raise
            receipt = await uncancelled(self.reject, arrival, error)
            if stopped:
                self._site.announce(receipt)
                raise
        finally:
            if self.found.output is not None:
                self.found.output.close()
            self.drop_output()
        self._site.announce(receipt)
        return receipt, status

    def drop_output(self) -> None:
        if self.found.output is not None:
            self.found.output.path.unlink(missing_ok=True)

    def reject(self, arrival: Arrival, error: BaseException) -> Receipt:
        if isinstance(error, Exception) and not isinstance(error, FitsError):
            log.error("a stage failed on a file from %s", self._peer, exc_info=error)
        reason = reason_for(error)[: 2 * LONGEST_TEXT]
        receipt = replace(self._receipt(arrival, "quarantined"), error=reason)
        return self._site.folder.quarantine(arrival.part.path, receipt)

    def _receipt(
        self, arrival: Arrival, status: str, name: str | None = None, stored: str | None = None
    ) -> Receipt:
        return Receipt(
            status=status,
            name=name or self._name,
            stored_sha256=stored,
            peer=self._peer,
            bytes=arrival.count,
            hdus=self.found.hdus,
            sha256=arrival.digest.hexdigest(),
            keywords={key: _plain(self.found.values.get(key)) for key in self._rules.keywords},
            warnings=list(self.found.warnings.values()),
        )

    def _accept(self, arrival: Arrival) -> Receipt:
        offer = self.offer(arrival)
        if offer.part is not None:
            self._site.folder.path_of(offer.receipt.name or "")
            (self.found.output or arrival.part).sync()
        return self._site.folder.store(offer)

    def offer(self, arrival: Arrival) -> Offer:
        arrived, sha256 = str(arrival.part.path), arrival.digest.hexdigest()
        if self.found.consumed:
            return Offer(self._receipt(arrival, "consumed"), None, [arrived])
        name, *others = self._names(sha256)
        stored = sha256 if self.found.output is None else file_sha256(self.found.output.path)
        receipt = self._receipt(arrival, "stored", name, stored)
        if self.found.output is None:
            return Offer(receipt, arrived, (), *others)
        return Offer(receipt, str(self.found.output.path), [arrived], *others)

    def _names(self, sha256: str) -> list[str]:
        if self._name:
            return [self._name]
        suffix = ""
        if self._template is not None:
            try:
                name = self._template.fill(self.found.values)
            except BadName as refusal:
                self.found.tally(FitsWarning("name-template", refusal.message))
                suffix = self._template.text[len(packing.strip_packing(self._template.text)) :]
            else:
                return [name, with_digest(name, sha256)]
        return [f"{unique_stem()}.fits{suffix}"]


def _plain(value: Any) -> Any:
    """A header's value as JSON can hold it."""
    if isinstance(value, complex) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    if isinstance(value, list):
        value = "\n".join(value)
    return value[:LONGEST_TEXT] if isinstance(value, str) else value
