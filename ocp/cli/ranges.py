"""Flags that name a range or a list of values."""

import unicodedata
from collections.abc import Iterator

from ocp.cli.arguments import read_number
from ocp.core.errors import InputError


def assignments(texts: list[str] | None, flag: str, example: str) -> Iterator[tuple[str, str]]:
    """The two sides of each NAME=... in a repeated flag."""
    seen = set()
    for text in texts or ():
        name, equals, rest = map(str.strip, unicodedata.normalize("NFC", text).partition("="))
        if not (name and equals and rest):
            raise InputError(f"expected something like {example}, found {text!r}", flag)
        if name in seen:
            raise InputError(f"{name} is given twice", flag)
        seen.add(name)
        yield name, rest


def read_ranges(texts: list[str] | None, flag: str) -> dict[str, tuple[float, float]]:
    """NAME=LOW:HIGH, with any :COUNT ignored; or NAME=A,B,C, from the least to the greatest."""
    ranges = {}
    for name, rest in assignments(texts, flag, "E=0:1"):
        parts = rest.split(":")[:2] if rest.count(":") in (1, 2) else rest.split(",")
        ends = [read_number(part, flag) for part in parts]
        if len(ends) < 2:
            raise InputError(f"expected {name}=LOW:HIGH, found {name}={rest}", flag)
        ranges[name] = (ends[0], ends[1]) if ":" in rest else (min(ends), max(ends))
    return ranges


def read_levels(texts: list[str] | None, flag: str) -> dict[str, float]:
    return {name: read_number(rest, flag) for name, rest in assignments(texts, flag, "x=0.2")}
