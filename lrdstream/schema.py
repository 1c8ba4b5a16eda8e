"""The base of every table of settings, and its errors in plain words."""

import reprlib
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator

from lrdstream.errors import InputError, suggest

_SHORT = reprlib.Repr()
_SHORT.maxstring = 80


def _listed(given: Any) -> Any:
    if isinstance(given, str):
        return given.split(",")
    return [given] if isinstance(given, int | float) else given


Numbers = Annotated[tuple[float, ...], BeforeValidator(_listed)]  # a list, one number, or "1,2"
Integers = Annotated[tuple[int, ...], BeforeValidator(_listed)]
Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]


class Schema(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, Mapping):
            for key, value in given.items():
                if key not in cls.model_fields:
                    hint = suggest(str(key), cls.model_fields)
                    raise InputError(f"{key} = {_SHORT.repr(value)}: unknown key; {hint}")
                if isinstance(value, bool) and cls.model_fields[key].annotation is not bool:
                    raise InputError(f"{key} = {str(value).lower()}: this key is not a switch; give a value")
        return given

    @classmethod
    def parse(cls, given: Any) -> Self:
        try:
            return cls.model_validate(given)
        except ValidationError as error:
            raise InputError("\n".join(dict.fromkeys(map(_explain, error.errors())))) from None

    def same_as(self, other: "Schema | None") -> bool:
        return other is not None and self.given() == other.given()

    def given(self) -> dict[str, Any]:
        """The keys that were set, as values that `parse` reads back."""
        return self.model_dump(mode="json", exclude_unset=True, exclude_none=True)


def _explain(problem: Mapping[str, Any]) -> str:
    path = ".".join(str(part) for part in problem["loc"] if part != "[key]")
    cause = problem.get("ctx", {}).get("error")
    if isinstance(cause, InputError):  # raised for a whole table, and names its own key
        return f"{path}.{cause}" if path else str(cause)
    if problem["type"] == "missing":
        return f"{path}: this key is required"
    if problem["type"] in ("model_type", "dict_type"):
        cause = "must be a table of keys and values"
    reason = str(cause or problem["msg"].replace("Input should", "must"))
    return f"{path or 'settings'} = {_SHORT.repr(problem['input'])}: {reason}"
