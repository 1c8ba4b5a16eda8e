"""How a figure is declared: once, in a typed report, with its unit and meaning.

The JSON is the report itself. The OpenAPI document, the metrics and a fleet's sums read the declaration.
"""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args, get_type_hints

from typing_extensions import TypedDict, is_typeddict

Path = tuple[str, ...]


@dataclass(frozen=True)
class Figure:
    unit: str  # empty for a text, a switch or a pure number
    meaning: str
    # In Prometheus, where _total makes it a counter. Within a group, {} stands for the group's own.
    metric: str | None = None
    # Over a fleet's hosts: all of them, or those that are not lost.
    summed: Literal["all", "up"] | None = None

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        return {**handler(schema), "description": self.meaning} | ({"x-unit": self.unit} if self.unit else {})


class Histogram(TypedDict):
    bounds: list[float]  # the upper end of each bucket but the last
    counts: list[int]
    sum: float


@functools.cache
def figures_of(report: type) -> dict[str, tuple[Figure, type | None]]:
    """Each field's declaration and, if it is a group of figures, its type."""
    plain, found = get_type_hints(report), {}
    for key, hint in get_type_hints(report, include_extras=True).items():
        while not hasattr(hint, "__metadata__"):  # within NotRequired
            hint = get_args(hint)[0]
        kinds = get_args(plain[key]) if type(None) in get_args(plain[key]) else [plain[key]]
        found[key] = hint.__metadata__[0], next(filter(is_typeddict, kinds), None)
    return found


def metrics_of(report: type, group_metric: str = "{}") -> Iterator[tuple[str, Path, Figure]]:
    """Each metric's name, and where in the report its value is."""
    for key, (figure, group) in figures_of(report).items():
        if figure.metric and group and group is not Histogram:
            inner = metrics_of(group, figure.metric)
            yield from ((name, (key, *path), each) for name, path, each in inner)
        elif figure.metric:
            yield figure.metric.format(group_metric), (key,), figure


def value_at(report: Mapping[str, Any], path: Path) -> Any:
    value: Any = report
    for key in path:
        value = value and value.get(key)
    return value
