"""Numbers as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache

_MISSING = {
    *("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "nd", "n.d.", "missing"),
    *("-", "--", "–", "—", ".", "..", "...", "?"),
}
_PLAIN = re.compile(r"-?\d+(\.\d+)?")
_SHAPE = re.compile(r"([-+]?)([\d.,]*\d[\d.,]*)([eE][-+]?\d+)?")
_OTHER = {".": ",", ",": "."}


@lru_cache(4096)
def tidy(cell: str) -> str:
    """`cell` without padding, a spreadsheet's text marks, or gaps between thousands."""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip().strip("\u200b\ufeff")
    text = re.sub(r'^=?"(.*)"$|^\'(?=[-+\d])', lambda match: match[1] or "", text).strip()
    grouped = re.fullmatch(r"[-+]?\d{1,3}([ '’_]\d{3})+([.,]\d*)?", text)
    return re.sub("[ '’_]", "", text) if grouped else text


def is_missing(cell: str | float) -> bool:
    return tidy(cell).lower() in _MISSING if isinstance(cell, str) else math.isnan(cell)


def is_number(cell: str | float) -> bool:
    if not isinstance(cell, str):
        return not math.isnan(cell)
    return bool(_PLAIN.fullmatch(cell) or readings(cell))


def readings(cell: str) -> dict[str, float]:
    """The value of `cell` under each decimal mark that makes sense of it."""
    text = tidy(cell)
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return dict.fromkeys(_OTHER, float(text))
    if not (match := _SHAPE.fullmatch(text)):
        return {}
    sign, digits, exponent = match[1], match[2], match[3] or ""
    found = {}
    for mark, group in _OTHER.items():
        whole, _, fraction = digits.partition(mark)
        # Groups of three, or of two and then three as in India.
        grouped = re.fullmatch(
            rf"[1-9]\d{{0,2}}([{group}]\d{{3}})+|[1-9]\d?([{group}]\d\d)+[{group}]\d{{3}}", whole
        )
        if (group not in whole or (grouped and not exponent)) and not set(fraction) & set(_OTHER):
            found[mark] = float(f"{sign}{whole.replace(group, '') or 0}.{fraction or 0}{exponent}")
    return found


def marks_shown(cells: Iterable[str | float]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    found = (readings(cell) for cell in cells if isinstance(cell, str))
    return {mark for marks in found if len(marks) == 1 for mark in marks}
