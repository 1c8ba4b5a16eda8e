"""Secrets among the settings. They pass through `given`, and never through `shown` or an error."""

import re
from typing import Any

MASK = "***"
HIDING = {"hide": True}  # the context of a dump that may be shown
_PASSWORD = re.compile(r"(?<=://)[^/\s]*@|^[^/\s]*:[^/\s]*@")


def without_secrets(key: str, value: Any) -> Any:
    """For an error that quotes what was given, which may not even be a valid key."""
    if re.search(r"head|request|auth|passw|token(?!_)", key, re.IGNORECASE):
        return MASK
    if isinstance(value, dict):
        return {inner: without_secrets(str(inner), item) for inner, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_secrets("", item) for item in value]
    if isinstance(value, str) and "@" in value:
        return _PASSWORD.sub(f"{MASK}@", value) if "@" not in _PASSWORD.sub("", value) else MASK
    return value
