"""Read-only values addressed by name."""

import math
from collections.abc import ItemsView, Iterable, Iterator, Mapping, ValuesView
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from ocp.model.errors import InputError, unknown

Value = TypeVar("Value")


class Named(Mapping[str, Value]):
    """An immutable mapping whose KeyError suggests the name that was meant.

    The name of a family gives its members' values together, as an array if they are numbers.
    """

    __slots__ = ("_items",)

    def __init__(self, items: Mapping[str, Value] | Iterable[tuple[str, Value]] = ()) -> None:
        self._items = dict(items)

    def __getitem__(self, name: str) -> Value:
        try:
            return self._items[name]
        except KeyError:
            if not (values := [self._items[member] for member in members_of(name, self._items)]):
                raise KeyError(unknown("name", name, self._items)) from None
        together: Any = np.array(values) if isinstance(values[0], float | np.ndarray) else values
        return together

    def __contains__(self, name: object) -> bool:
        return name in self._items

    def get(self, name: str, default: Any = None) -> Any:
        return self._items.get(name, default)

    # Mapping's own views would look each name up again.
    def items(self) -> ItemsView[str, Value]:
        return self._items.items()

    def values(self) -> ValuesView[Value]:
        return self._items.values()

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


def family_of(name: str) -> str:
    """N for the member N[1], and nothing for any other name."""
    family, bracket, _ = name.partition("[")
    return family if bracket and name.endswith("]") else ""


def members_of(family: object, names: Iterable[str]) -> list[str]:
    return [name for name in names if family and family_of(name) == family]


def by_name(names: Iterable[str], values: Iterable[float] | np.ndarray) -> Named[float]:
    """Label a vector."""
    return Named((name, float(value) + 0.0) for name, value in zip(names, values, strict=True))


def number(value: object, key: str, *, finite: bool = True) -> float:
    """`value` as a float, or an InputError that names `key`."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"expected a number, found {value!r}", key)
    try:
        result = float(value)
    except OverflowError:
        raise InputError("the number is too large", key) from None
    if math.isnan(result) or (finite and math.isinf(result)):
        raise InputError(f"expected a finite number, found {result}", key)
    return result


def count(value: object, key: str, most: int, least: int = 1) -> int:
    """`value` as a whole number in a stated range, or an InputError that names `key`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"expected a whole number, found {value!r}", key)
    if not least <= value <= most:
        raise InputError(f"must be from {least} to {most:,}, found {value:,}", key)
    return int(value)
