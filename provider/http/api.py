"""The HTTP API. It serves hosts only: nothing administrative can be done through it."""

import asyncio
import json
import logging
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple
from urllib.parse import urlsplit

from aiohttp import web

from ...protocol.envelope import encode
from ...protocol.errors import Reason, Rejected, TollcastError
from .. import archive
from ..billing.handout import invoices_after
from ..callers import envelope_for
from ..collector import Collector
from ..home import Home
from ..reservations import desk
from . import routes
from .batching import Batcher
from .limits import BYTES_PER_UNIT, SIGNED_REQUEST_UNITS, SMALL_BODY_BYTES, Flood, Limits
from .openapi import MSGPACK, describe_api
from .proxies import Proxies
from .routes import Route
from .tally import REFUSALS, REQUESTS, UNAVAILABLE, Tally

BODY_SECONDS = 120  # as long as an agent goes on trying
_COMPLAINT_SECONDS = 60

_STATUSES = {
    Reason.MALFORMED: 400,
    Reason.WRONG_KIND: 400,
    Reason.NEWER_FORMAT: 400,
    Reason.TOO_LARGE: 413,
    Reason.FLOOD: 429,
}

log = logging.getLogger("tollcast")


class Answer(NamedTuple):
    status: int
    headers: dict[str, str]
    body: bytes


# It takes the request, and the address that it came from.
_Handler = Callable[[web.Request, str], Awaitable[Answer]]


class Api:
    def __init__(self, home: Home, tally: Tally) -> None:
        self._home, self._tally = home, tally
        # A proxy may pass the path in `url` on, or take it off.
        self.prefixes = {"", urlsplit(home.config.url).path.rstrip("/")}
        self._collector = collector = Collector(home)
        self._batcher = Batcher(collector, tally)
        self._proxies = Proxies(home)
        self._limits = Limits(lambda: home.config.limits)
        self._complained: dict[str, float] = {}
        signed: dict[Route, Callable[[bytes], list[bytes]]] = {
            routes.ENROL: collector.enrol,
            routes.ACCOUNT: collector.papers,
            routes.INVOICES: partial(invoices_after, home),
            routes.RESERVATIONS: partial(desk.answer, home),
        }
        public: dict[Route, Callable[..., list[bytes]]] = {
            routes.KEYS: archive.keys_after,
            routes.DIRECTORY: archive.listings,
            routes.ANNOUNCEMENTS: archive.announcements_between,
            routes.BUNDLE: _bundle,
        }
        self._handlers: dict[Route, _Handler] = {
            routes.DELIVER: self._deliver,
            routes.HEALTH: self._health,
            routes.DESCRIPTION: self._describe,
            **{route: partial(self._signed, route, each) for route, each in signed.items()},
            **{route: partial(self._public, route, each) for route, each in public.items()},
        }

    def make_app(self) -> web.Application:
        app = web.Application()
        braces = {name: f"{{{name}:{pattern}}}" for name, pattern in routes.PATTERNS.items()}
        for route in routes.ROUTES:
            for prefix in self.prefixes:
                path = prefix + route.path.format(**braces)
                app.router.add_route(route.method, path, partial(self._handle, route))
        return app

    async def deliver(self, body: bytes, peer: str, forwarded_for: Sequence[str]) -> Answer:
        """For a delivery whose body has been read."""
        source = self._proxies.source(peer, forwarded_for)
        return await self._outcome(routes.DELIVER, self._collect(body, source))

    async def _handle(self, route: Route, request: web.Request) -> web.Response:
        forwarded_for = request.headers.getall("X-Forwarded-For", ())
        source = self._proxies.source(request.remote or "", forwarded_for)
        answer = await self._outcome(route, self._handlers[route](request, source))
        return web.Response(status=answer.status, headers=answer.headers, body=answer.body)

    async def _outcome(self, route: Route, work: Awaitable[Answer]) -> Answer:
        self._tally.add(REQUESTS, route.path)
        try:
            return await work
        except Rejected as error:
            answer = self._refusal(_STATUSES.get(error.reason, 403), error.reason, error.detail)
            if isinstance(error, Flood):
                answer.headers["Retry-After"] = str(error.wait_seconds)
            return answer
        except TollcastError as error:
            self._complain(str(error))  # to the operator only: it names files and servers
            return self._refusal(503, UNAVAILABLE, "try later")

    async def _deliver(self, request: web.Request, source: str) -> Answer:
        body = await self._body(request, source, routes.DELIVER.max_body_bytes)
        return await self._collect(body, source)

    async def _collect(self, body: bytes, source: str) -> Answer:
        parcel = self._collector.unwrap(body, source)
        units = len(parcel.envelopes) + len(body) // BYTES_PER_UNIT
        self._limits.admit_host(parcel.host, source, units)
        return _messages([await self._batcher.collect(parcel)])

    async def _signed(
        self,
        route: Route,
        answer: Callable[[bytes], list[bytes]],
        request: web.Request,
        source: str,
    ) -> Answer:
        body = await self._body(request, source, route.max_body_bytes)
        host = envelope_for(self._home, body).signer.hex()
        self._limits.admit_host(host, source, SIGNED_REQUEST_UNITS)
        return await self._answer(source, partial(answer, body))

    async def _public(
        self, route: Route, answer: Callable[..., list[bytes]], request: web.Request, source: str
    ) -> Answer:
        numbers = {name: _number(request, name, usual) for name, usual in route.numbers.items()}
        return await self._answer(
            source, partial(answer, self._home, **request.match_info, **numbers)
        )

    async def _answer(self, source: str, work: Callable[[], list[bytes]]) -> Answer:
        self._limits.admit_address(source)
        messages = await asyncio.to_thread(work)
        self._limits.charge_bytes(source, sum(map(len, messages)))
        return _messages(messages)

    async def _health(self, _: web.Request, source: str) -> Answer:
        self._limits.admit_address(source)
        await asyncio.to_thread(self._home.check_signer)
        return _json({"status": "ok"})

    async def _describe(self, _: web.Request, source: str) -> Answer:
        self._limits.admit_address(source, SIGNED_REQUEST_UNITS)
        return _json(describe_api(self._home.config.url))

    async def _body(self, request: web.Request, source: str, limit: int) -> bytes:
        declared = request.content_length
        _check_size(declared or 0, limit)
        is_small = declared is not None and declared <= SMALL_BODY_BYTES
        try:
            if is_small and request.content.is_eof():
                return request.content.read_nowait()
            async with asyncio.timeout(BODY_SECONDS):
                if is_small:
                    return await request.content.read()
                body = bytearray()
                with self._limits.upload(source) as make_room:
                    async for chunk in request.content.iter_any():
                        _check_size(len(body) + len(chunk), limit)
                        make_room(len(chunk))
                        body += chunk
                return bytes(body)
        except (OSError, web.RequestPayloadError):
            raise Rejected(Reason.MALFORMED, "the body did not arrive whole") from None

    def _refusal(self, status: int, reason: str, detail: str) -> Answer:
        self._tally.add(REFUSALS, reason)
        return _json({"reason": reason, "detail": detail}, status)

    def _complain(self, text: str) -> None:
        """Once a minute, though thousands of requests meet the same fault."""
        now = time.monotonic()
        self._complained = {
            said: at for said, at in self._complained.items() if now < at + _COMPLAINT_SECONDS
        }
        if text not in self._complained:
            self._complained[text] = now
            log.error("%s", text)


def _bundle(home: Home, digest: str) -> list[bytes]:
    if (data := archive.bundle(home, bytes.fromhex(digest))) is None:
        raise web.HTTPNotFound
    return [data]


def _check_size(size_bytes: int, limit: int) -> None:
    if size_bytes > limit:
        raise Rejected(Reason.TOO_LARGE, f"this request holds at most {limit} bytes")


def _number(request: web.Request, name: str, default: int) -> int:
    text = request.query.get(name, str(default))
    is_digits = text.isascii() and text.isdigit() and len(text) < 20
    if not (is_digits and int(text) <= routes.LAST_NUMBER):
        raise Rejected(Reason.MALFORMED, f"{name} must be a whole number")
    return int(text)


def _messages(messages: list[bytes]) -> Answer:
    return Answer(200, {"Content-Type": MSGPACK}, encode(messages))


def _json(value: object, status: int = 200) -> Answer:
    return Answer(status, {"Content-Type": "application/json"}, json.dumps(value).encode())
