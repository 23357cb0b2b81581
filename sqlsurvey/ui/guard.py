"""The check that every request passes before the application sees it."""

import secrets
from urllib.parse import parse_qs

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

_NO_TOKEN = 401, "Open the address that `sqlsurvey ui` printed, with its token."
_FOREIGN = 403, "This server answers only its own pages, at the address that it printed."
# Vue compiles its templates in the page, so scripts cannot be narrowed further. No other host is allowed.
_POLICY = (
    "default-src 'self'; script-src 'self' 'unsafe-inline' 'unsafe-eval'; style-src 'self' 'unsafe-inline'; "
    "img-src 'self' data:; font-src 'self' data:; connect-src 'self' ws://{host}; object-src 'none'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)


class Guard:
    """Wraps the whole application, so that no route, static file or websocket can be left out."""

    def __init__(self, app: ASGIApp, port: int, token: str, cacheable: str) -> None:
        self._app, self._token, self._cacheable = app, token, cacheable
        self._hosts = {name if port == 80 else f"{name}:{port}" for name in ("127.0.0.1", "localhost")}
        self._cookie = f"sqlsurvey_{port}"  # browsers share cookies among the ports of a host

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        in_address = self._holds_token(parse_qs(scope["query_string"].decode("latin-1")).get("token", []))
        if self._is_foreign(headers):
            return await _refuse(_FOREIGN, scope, receive, send)
        if not in_address and not self._holds_token(self._cookies(headers)):
            return await _refuse(_NO_TOKEN, scope, receive, send)

        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                message.setdefault("headers", [])
                reply = MutableHeaders(scope=message)
                reply["content-security-policy"] = _POLICY.format(host=headers["host"])
                reply["referrer-policy"] = "same-origin"
                reply["x-content-type-options"] = "nosniff"
                reply["cross-origin-resource-policy"] = "same-origin"
                if in_address or not scope["path"].startswith(self._cacheable):
                    reply["cache-control"] = "no-store"
                if in_address:
                    reply.append(
                        "set-cookie", f"{self._cookie}={self._token}; Path=/; HttpOnly; SameSite=Strict"
                    )
            await send(message)

        return await self._app(scope, receive, send_guarded)

    def _is_foreign(self, headers: Headers) -> bool:
        hosts = headers.getlist("host")
        if len(hosts) != 1 or hosts[0] not in self._hosts:
            return True
        if any(origin != f"http://{hosts[0]}" for origin in headers.getlist("origin")):
            return True
        # A page on another port sends our cookie, and no Origin, when it embeds an image or a script.
        from_elsewhere = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        return from_elsewhere and headers.get("sec-fetch-dest") != "document"

    def _cookies(self, headers: Headers) -> list[str]:
        pairs = (
            pair.strip().partition("=") for line in headers.getlist("cookie") for pair in line.split(";")
        )
        return [value for name, _, value in pairs if name == self._cookie]

    def _holds_token(self, offered: list[str]) -> bool:
        return any(secrets.compare_digest(text.encode(), self._token.encode()) for text in offered)


async def _refuse(refusal: tuple[int, str], scope: Scope, receive: Receive, send: Send) -> None:
    if scope["type"] == "websocket":
        await send({"type": "websocket.close"})  # before the handshake, this is HTTP 403
    else:
        await PlainTextResponse(refusal[1], refusal[0])(scope, receive, send)
