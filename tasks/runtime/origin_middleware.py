"""Validate `Host` and `Origin` for our Prefect server, whose API can run code on this machine.

A page in the operator's browser can send requests to loopback. The browser then names that page in
`Origin`, or in `Host` if the page's domain has been rebound to loopback.
"""

from dataclasses import dataclass
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from storage.loopback import is_loopback

_FORBIDDEN = 403
_POLICY_VIOLATION = 1008


@dataclass(frozen=True)
class OriginMiddleware:
    """ASGI middleware that rejects cross-site requests, and passes the others to `app`.

    Attributes:
        on_loopback: Whether the server listens only on loopback. Otherwise its host names are
            unknown, and it always has a password.
        public_address: The host and port of its reverse proxy, if there is one.
    """

    app: ASGIApp
    on_loopback: bool
    public_address: str | None = None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        reason = (
            None
            if scope["type"] == "lifespan"
            else self._get_rejection_reason(Headers(scope=scope))
        )
        if not reason:
            await self.app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": _POLICY_VIOLATION})
        else:
            await PlainTextResponse(reason, _FORBIDDEN)(scope, receive, send)

    def _get_rejection_reason(self, headers: Headers) -> str | None:
        host = headers.get("host", "").lower()
        origin = headers.get("origin")
        try:
            is_local = is_loopback(urlsplit(f"//{host}").hostname or "")
            origin_address = urlsplit(origin or "").netloc.lower()
        except ValueError:
            return "The Host or Origin is malformed."
        if self.on_loopback and not is_local and host != self.public_address:
            return "The Host header is not allowed. Behind a proxy, set VPP_PAGES_URL."
        if origin is not None and origin_address not in {host, self.public_address} - {""}:
            return "The Origin header is not allowed: cross-site requests are rejected."
        return None
