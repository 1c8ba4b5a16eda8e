"""A stream's requests as the bytes that go out, with what they refer to looked up."""

import base64
import os
import re
from typing import NamedTuple
from urllib.parse import quote, unquote

from lrdstream import __version__
from lrdstream.errors import HostError, InputError
from lrdstream.traffic.requests import REFERENCE, Request, checked_value
from lrdstream.traffic.settings import StreamSettings

LARGEST_FILE = 2**24
_IDEMPOTENT = ("GET", "HEAD", "OPTIONS", "PUT", "DELETE", "TRACE")


class Prepared(NamedTuple):
    data: bytes
    is_head: bool
    may_repeat: bool
    weight: float


def prepare_requests(settings: StreamSettings) -> list[Prepared]:
    return [_prepare(settings, each) for each in settings.requests or [Request.parse({})]]


def _prepare(settings: StreamSettings, request: Request) -> Prepared:
    url, method = settings.to, request.method or settings.method
    assert url
    text = request.body if request.body is not None else settings.body
    in_file = REFERENCE.fullmatch(text or "")
    body = _read(in_file[1], "body") if in_file else (text or "").encode()
    host = re.sub("%[^]]*", "", str(url.at)).removesuffix(f":{url.transport.web_port}")
    headers = {
        "Host": host if host.isascii() else host.encode("idna").decode(),
        "User-Agent": f"lrdstream/{__version__}",
    }
    if url.login:
        login = _looked_up(unquote(url.login if ":" in url.login else f"{url.login}:"), "to")
        headers["Authorization"] = f"Basic {base64.b64encode(login.encode()).decode()}"
    headers |= {} if settings.keepalive else {"Connection": "close"}
    headers |= {"Content-Length": str(len(body))} if body or method in ("POST", "PUT", "PATCH") else {}
    given = {
        name: _looked_up(value, "headers")
        for name, value in (settings.headers | (request.headers or {})).items()
    }
    lines = {name.lower(): f"{name}: {value}\r\n" for name, value in (headers | given).items()}
    target = quote(request.path or url.path or "/", safe="/?&=%:@!$'()*+,;[]")
    head = f"{method} {target} HTTP/1.1\r\n{''.join(lines.values())}\r\n"
    return Prepared(
        head.encode(errors="replace") + body, method == "HEAD", method in _IDEMPOTENT, request.weight
    )


def _looked_up(text: str, key: str) -> str:
    try:
        return checked_value(
            REFERENCE.sub(lambda found: _read(found[1], key).decode(errors="replace").strip(), text)
        )
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{key}: {error}") from None


def _read(reference: str, key: str) -> bytes:
    if not reference.startswith("file:"):
        if reference not in os.environ:
            raise HostError(f"{key}: the variable {reference} is not set")
        return os.fsencode(os.environ[reference])
    try:
        with open(reference.removeprefix("file:"), "rb") as file:
            content = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"{key}: {reference} cannot be read ({error.strerror})") from None
    if len(content) > LARGEST_FILE:
        raise InputError(f"{key}: {reference} is over 16 MiB")
    return content
