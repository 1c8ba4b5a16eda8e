"""The HTTP requests of a stream, as people write them."""

import re
from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import AfterValidator, Field, PlainSerializer, PlainValidator, SerializationInfo

from lrdstream.hidden import MASK
from lrdstream.schema import Schema
from lrdstream.traffic.units import as_text

REFERENCE = re.compile(r"\$\{(file:[^}]+|\w+)\}")  # to a file or to a variable of the environment
_TOKEN = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_FRAMING = ("content-length", "transfer-encoding")


def checked_value(value: str) -> str:
    if re.search(r"[\x00-\x08\x0a-\x1f\x7f]", value):
        raise ValueError("a header cannot hold a line break or a control character")
    return value


def _headers(given: Any) -> dict[str, str]:
    if not isinstance(given, Mapping):
        lines = [str(line).partition(":") for line in (given if isinstance(given, list | tuple) else [given])]
        if not all(colon for _, colon, _ in lines):
            raise ValueError("each must be a name, a colon and a value, as in 'Accept: text/html'")
        given = {name: value for name, _, value in lines}
    for name, value in given.items():
        if not _TOKEN.fullmatch(str(name)):
            raise ValueError("a header's name must be one word, without a line break")
        if str(name).lower() in _FRAMING:
            raise ValueError(f"{name} follows from the body; leave it out")
        if checked_value(str(value)).strip() == MASK:
            raise ValueError(f"the value of {name} was hidden by an export; write it again")
    return {str(name): str(value).strip() for name, value in given.items()}


def _shown(headers: dict[str, str], info: SerializationInfo) -> dict[str, str]:
    """A value that only says where it is kept can be shown."""
    open_form = re.compile(rf"((Bearer|Basic) )?{REFERENCE.pattern}")
    return {
        name: MASK if info.context and not open_form.fullmatch(value) else value
        for name, value in headers.items()
    }


def _method(method: str) -> str:
    if not _TOKEN.fullmatch(method) or method.upper() == "CONNECT":
        raise ValueError("must be a method such as GET, HEAD or POST")
    return method.upper()


Method = Annotated[str, AfterValidator(_method)]
Headers = Annotated[
    dict[str, str], PlainValidator(_headers), PlainSerializer(_shown), as_text("object", "array")
]


class Request(Schema):
    """One of a weighted list. What it leaves out is the stream's."""

    weight: float = Field(1.0, gt=0, le=1e12)
    method: Method | None = None
    path: str | None = Field(None, pattern="^/")
    headers: Headers | None = None
    body: str | None = None
