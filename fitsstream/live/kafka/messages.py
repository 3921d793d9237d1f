"""From a Kafka message to the files in it."""

from __future__ import annotations

from fitsstream.core.errors import FormatError, LimitError
from fitsstream.live.kafka.address import Address
from fitsstream.pipeline.feeds import Delivery

_LONGEST_TOPIC = 160  # in a name, so that the numbers behind it survive in a file's


class Unwrapper:
    def __init__(self, address: Address, limit: int) -> None:
        self._prefix = f"kafka://{address.brokers}/{address.topic[:_LONGEST_TOPIC]}"
        self._field, self._limit = address.avro, limit
        self._avro = None
        if address.avro is not None:
            from fitsstream.live.avro.packets import Opener
            from fitsstream.live.avro.schemas import Misfit

            self._avro = Opener(address.avro.split("."), address.schema, limit)
            self._misfit = Misfit

    def files(self, partition: int, offset: int, value: bytes | None) -> list[Delivery]:
        """At least one, which may be bad. None has its mark yet."""
        name, limit = f"{self._prefix}-{partition}-{offset}", self._limit
        if not value:
            fault = "the message is a tombstone" if value is None else "the message is empty"
            return [Delivery(name, b"", fault=fault)]
        if len(value) > limit:
            return [Delivery(name, value, fault=f"it is over the message limit of {limit} bytes")]
        if self._avro is None:
            if value.startswith((b"Obj\x01", b"\0")):
                fault = "the message is not FITS; if it is Avro, name the field with #avro="
                return [Delivery(name, value, fault=fault, may_be_mistyped=True)]
            return [Delivery(name, value, unpacks_to=limit)]
        try:
            fields = self._avro.fields(value)
        except (FormatError, LimitError) as error:
            doubt = isinstance(error, self._misfit)
            return [Delivery(name, value, fault=error.message, may_be_mistyped=doubt)]
        files = [
            Delivery(f"{name}.{n}" if n > 1 else name, field, unpacks_to=limit // len(fields))
            for n, field in enumerate(fields, 1)
            if field
        ]
        if empty := len(fields) - len(files):
            where = f" in {empty} of {len(fields)} records" if files else ""
            files.append(Delivery(name, value, fault=f"{self._field} is null or empty{where}"))
        return files
