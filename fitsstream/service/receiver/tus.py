"""The routes of tus 1.0.0: the core protocol, creation (with a deferred length), and checksum."""

from __future__ import annotations

import base64
import hashlib
import re
from contextlib import suppress

from starlette.requests import Request
from starlette.responses import Response

from fitsstream.service.receipts import KEEP_CUT, RECEIPT_HEADER, Refusal
from fitsstream.service.receiver.exchange import body_of, count_in, digest_in, json_reply, peer_of
from fitsstream.service.receiver.site import Site, stopping
from fitsstream.service.receiver.upload import Checksum, Upload
from fitsstream.service.receiver.upload_records import Record
from fitsstream.service.receiver.uploads import Uploads

TUS_VERSION = "1.0.0"
UPLOADS = "/uploads/"

_ALGORITHMS = ("sha256", "sha1")  # tus requires the second


def describe(site: Site) -> Response:
    headers = {
        "Tus-Version": TUS_VERSION,
        "Tus-Extension": "creation,creation-defer-length,checksum",
        "Tus-Checksum-Algorithm": ",".join(_ALGORITHMS),
        "Tus-Max-Size": str(site.rules.max_size),
    }
    return Response(status_code=204, headers=headers)


def _require_version(request: Request) -> None:
    if request.headers.get("tus-resumable") != TUS_VERSION:
        message = f"expected the header Tus-Resumable: {TUS_VERSION}; a plain upload is a PUT"
        raise Refusal(412, message, Tus_Version=TUS_VERSION)


def _metadata(text: str) -> dict[str, bytes]:
    try:
        pairs = (pair.strip().partition(" ") for pair in text.split(",") if pair.strip())
        return {key: base64.b64decode(value, validate=True) for key, _, value in pairs}
    except ValueError:
        raise Refusal(400, "Upload-Metadata must be keys with values in base64") from None


async def create(request: Request, site: Site, uploads: Uploads) -> Response:
    """A POST to a folder, where the file is stored under its `filename`, or else named here."""
    _require_version(request)
    if site.stopping:
        raise stopping()
    length = count_in(request, "upload-length")
    if (length is None) != (request.headers.get("upload-defer-length") == "1"):
        raise Refusal(400, "expected either Upload-Length or Upload-Defer-Length: 1")
    if length == 0:
        raise Refusal(422, "expected a FITS file, but the input is empty")
    site.require_size(length or 0)
    given = _metadata(metadata := request.headers.get("upload-metadata", ""))
    folder, name = request.scope["path"][1:].removesuffix("/"), None
    if filename := given.get("filename", b"").decode(errors="surrogateescape"):
        site.folder.path_of(name := f"{folder}/{filename}" if folder else filename)
    elif folder:
        raise Refusal(400, "an upload to a folder needs a filename in Upload-Metadata")
    sha256 = given.get("sha256", b"").decode("latin-1").lower() or digest_in(request, "repr-digest")
    if sha256 is not None and not re.fullmatch("[0-9a-f]{64}", sha256):
        raise Refusal(400, "sha256 in Upload-Metadata must be 64 hexadecimal digits")
    record = Record(
        name=name, peer=peer_of(request), length=length, sha256=sha256, metadata=metadata
    )
    upload_id = await uploads.create(record, request.headers.get("idempotency-key"))
    return Response(status_code=201, headers={"Location": _mount(request) + UPLOADS + upload_id})


def _mount(request: Request) -> str:
    """The path at which a proxy says that it has put the receiver. It can name no other host."""
    prefix = request.headers.get("x-forwarded-prefix", "").rstrip("/")
    return prefix if re.fullmatch(r"(/[\w.~%+-]+)+", prefix, re.ASCII) else ""


def _checksum_in(request: Request) -> Checksum | None:
    if (value := request.headers.get("upload-checksum")) is None:
        return None
    algorithm, _, encoded = value.partition(" ")
    if algorithm not in _ALGORITHMS:
        raise Refusal(400, f"Upload-Checksum is by {algorithm!r}, expected one of {_ALGORITHMS}")
    running = hashlib.new(algorithm)
    with suppress(ValueError):
        if len(wanted := base64.b64decode(encoded, validate=True)) == running.digest_size:
            return Checksum(running, wanted, KEEP_CUT in request.headers)
    raise Refusal(400, f"Upload-Checksum is {value!r}, expected a {algorithm} digest in base64")


async def inspect(request: Request, upload: Upload) -> Response:
    """A HEAD. A full offset means success to a client, so it waits for the verdict."""
    _require_version(request)
    async with upload.exclusive():
        pass
    return await _state(upload, 200)


async def extend(request: Request, upload: Upload, site: Site) -> Response:
    """A PATCH."""
    _require_version(request)
    if request.headers.get("content-type") != "application/offset+octet-stream":
        raise Refusal(415, "expected Content-Type: application/offset+octet-stream")
    if (offset := count_in(request, "upload-offset")) is None:
        raise Refusal(400, "expected Upload-Offset")
    checksum = _checksum_in(request)
    async with upload.exclusive():
        receipt = upload.record.receipt
        if offset != upload.offset and (receipt is None or receipt.accepted):
            raise Refusal(409, f"the upload is at byte {upload.offset}, not {offset}")
        if receipt is None:
            await upload.amend(
                count_in(request, "upload-length"), digest_in(request, "repr-digest")
            )
            async with upload.on_trial(checksum), body_of(request, upload.path.stem, site) as body:
                while (chunk := await body.read()) and upload.record.receipt is None:
                    await upload.append(chunk)
            if not upload.complete:
                await upload.sync()
    return await _state(upload, 204)


async def _state(upload: Upload, status: int) -> Response:
    if upload.complete:
        await upload.verdict()
    record, headers = upload.record, {"Cache-Control": "no-store"}
    if record.receipt is not None:
        headers[RECEIPT_HEADER] = record.receipt.to_json()
        if not record.receipt.accepted:
            status = 410 if status == 200 else record.http_status or 410
            return json_reply(status, record.receipt.to_json(), headers)
    headers["Upload-Offset"] = str(upload.offset)
    if record.length is None:
        headers["Upload-Defer-Length"] = "1"
    else:
        headers["Upload-Length"] = str(record.length)
    if record.metadata:
        headers["Upload-Metadata"] = record.metadata
    return Response(status_code=status, headers=headers)
