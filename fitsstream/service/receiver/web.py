"""The receiver as an ASGI application."""

from __future__ import annotations

import hashlib
import hmac
import json
from base64 import b64encode
from pathlib import Path
from urllib.parse import quote

import anyio
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.types import Receive, Scope, Send

from fitsstream.core.errors import FitsError, os_errors
from fitsstream.core.events import HeaderEvent
from fitsstream.core.header import RECORD
from fitsstream.core.layout import Kind
from fitsstream.core.parser import Parser
from fitsstream.runtime import system
from fitsstream.runtime.looped import offload
from fitsstream.runtime.pool import Lane
from fitsstream.service.bundle_format import MOST_BYTES, OFFER_HEADER
from fitsstream.service.receipts import PART_ASKED, Refusal, http_status, log, reason_for
from fitsstream.service.receiver import tus
from fitsstream.service.receiver.arrivals import recording
from fitsstream.service.receiver.bundles import is_bundle, receive_bundle
from fitsstream.service.receiver.exchange import body_of, count_in, digest_in, json_reply, peer_of
from fitsstream.service.receiver.folder import Folder
from fitsstream.service.receiver.intake import Intake
from fitsstream.service.receiver.listing import Listing
from fitsstream.service.receiver.part_digests import part_digest
from fitsstream.service.receiver.site import Site, stopping
from fitsstream.service.receiver.uploads import Uploads


class Application:
    def __init__(self, site: Site, uploads: Uploads) -> None:
        self._site = site
        self._uploads = uploads
        self._for_health = Lane()  # which does not wait behind the files of a crowd
        self._listing = Listing(site.folder)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request, response = Request(scope, receive), None

        with self._site.in_flight():
            response = await self._answer(request)
            if "tus-resumable" in request.headers or request.method == "POST":
                response.headers["Tus-Resumable"] = tus.TUS_VERSION
            await response(scope, receive, send)
        if response is None:
            with anyio.move_on_after(0.1):
                await _refusal(stopping())(scope, receive, send)

    async def _answer(self, request: Request) -> Response:
        try:
            return await self._route(request)
        except Exception as error:
            if not isinstance(error, FitsError | OSError):
                log.exception("failed on a request from %s", peer_of(request))
            elif request.scope["path"] != "/health" and http_status(error) != 404:
                self._site.refused(peer_of(request), str(error))
            return _refusal(error)

    async def _route(self, request: Request) -> Response:
        site, path = self._site, request.scope["path"]
        method = request.headers.get("x-http-method-override", request.method)  # tus requires it
        reading = method in ("GET", "HEAD")
        if reading and path == "/health":
            return await self._health()
        self._require_token(request)
        if reading and path == "/metrics":
            return Response(site.metrics(), media_type="text/plain; version=0.0.4")
        if not request.scope["state"]["admitted"]:
            raise site.door.busy()
        if not path.startswith("/"):
            raise Refusal(400, "expected a path that starts with /")
        if method == "OPTIONS":
            (response := tus.describe(site)).headers[OFFER_HEADER] = str(MOST_BYTES)
            return response
        if method in ("HEAD", "PATCH") and path.startswith(tus.UPLOADS):
            with self._uploads.use(path.removeprefix(tus.UPLOADS)) as upload:
                if method == "HEAD":
                    return await tus.inspect(request, upload)
                return await tus.extend(request, upload, site)
        if method == "POST" and is_bundle(request):
            return await receive_bundle(request, site)
        if method == "POST":
            return await tus.create(request, site, self._uploads)
        if site.stopping:
            raise stopping()
        if method == "PUT":
            return await self._put(request, path[1:] or None)
        if reading and path.endswith("/"):
            return await self._listing.reply(request)
        if method == "HEAD" and (asked := request.headers.get(PART_ASKED)):
            return await offload(part_digest, site.folder.path_of(path[1:]), asked)
        if reading:
            return await offload(_download, site.folder, path[1:], site.share())
        raise Refusal(405, f"{method} is not supported here", Allow="GET, HEAD, PUT, POST, OPTIONS")

    def _require_token(self, request: Request) -> None:
        if (token := self._site.rules.token) is None:
            return
        scheme, _, given = request.headers.get("authorization", "").partition(" ")
        # Digests are of one length, so not even the token's length shows in the time taken.
        offered, wanted = (
            hashlib.sha256(each.encode()).digest() for each in (given.strip(), token)
        )
        if not hmac.compare_digest(offered, wanted) or scheme.lower() != "bearer":
            raise Refusal(401, "expected a valid bearer token", WWW_Authenticate="Bearer")

    async def _health(self) -> Response:
        if self._site.stopping:
            raise stopping()
        with os_errors("reach", "the folder"):
            is_full = await offload(
                system.is_disk_full, self._site.folder.uploads, lane=self._for_health
            )
        if is_full:
            raise Refusal(503, "the disk is full")
        return json_reply(200, '{"status": "ok"}')

    async def _put(self, request: Request, name: str | None) -> Response:
        site, peer = self._site, peer_of(request)
        if name is not None:
            site.folder.path_of(name)
        if "content-range" in request.headers:  # RFC 9110 section 14.5
            raise Refusal(400, "a PUT takes a whole file; resumable uploads use tus")
        site.require_size(count_in(request, "content-length") or 0)
        promised = digest_in(request, "repr-digest", "content-digest")
        async with (
            body_of(request, name or peer, site) as body,
            recording(body, site, name) as arrival,
        ):
            arrival.promised = promised
            receipt, status = await Intake(site, peer, name).run(arrival)
        headers = {"Location": quote(f"/{receipt.name}")} if status == 201 else {}
        return json_reply(status, receipt.to_json(), headers)


def _refusal(error: Exception) -> Response:
    text = json.dumps({"error": reason_for(error)})
    status = http_status(error)
    headers = getattr(error, "headers", {"Retry-After": "1"} if status == 503 else None)
    return json_reply(status, text, headers)


def _download(folder: Folder, name: str, piece: int) -> Response:
    if not (path := folder.path_of(name)).is_file():
        raise Refusal(404, "there is no such file")
    with os_errors("read", path.name):
        status = path.stat()
        response = FileResponse(
            path, stat_result=status, media_type=_media_type(path, status.st_size)
        )
    if digest := folder.ledger.index.digest(name, status):
        response.headers["Repr-Digest"] = f"sha-256=:{b64encode(bytes.fromhex(digest)).decode()}:"
    response.chunk_size = piece
    return response


def _media_type(path: Path, size: int) -> str:
    """FITS 3.0 appendix G: image/fits is for a lone array with pixels, of up to three true axes."""
    parser, head = Parser(check_cards=False), None
    with open(path, "rb") as file:
        if file.peek().startswith(b"\x1f\x8b"):
            return "application/gzip"
        try:
            while head is None:
                events = parser.feed(record) if (record := file.read(RECORD)) else parser.close()
                head = next((each for each in events if isinstance(each, HeaderEvent)), None)
        except FitsError:
            return "application/octet-stream"
        layout = head.layout
        alone = size <= file.tell() + layout.size + len(layout.fill)
    simple = layout.kind is Kind.IMAGE and layout.size and sum(n > 1 for n in layout.axes) < 4
    return "image/fits" if simple and alone else "application/fits"
