"""What the writers share: legal names, safe comments and wrapped lines."""

from __future__ import annotations

import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence

from polyrelax.model.errors import ModelError
from polyrelax.model.polynomial import Number

LINE_WIDTH = 100
MAX_NAME_LENGTH = 80
_CONTINUATION = "    "


def distinct_names(
    names: Sequence[str], is_legal: Callable[[str], bool], taken: Iterable[str] = ()
) -> list[str]:
    """Keeps each legal name on its first use, and replaces the others by unused ones of ASCII letters."""
    used = set(taken)
    kept: dict[int, str] = {}
    for position, name in enumerate(names):
        if name not in used and is_legal(name):
            kept[position] = name
            used.add(name)
    copies: dict[str, int] = {}
    for position, name in enumerate(names):
        if position in kept:
            continue
        stem = _plain(name)
        candidate = stem = stem if is_legal(stem) else f"v_{stem}"
        while candidate in used:
            copies[stem] = copies.get(stem, 1) + 1
            candidate = f"{stem}_{copies[stem]}"
        kept[position] = candidate
        used.add(candidate)
    return [kept[position] for position in range(len(names))]


def _plain(name: str) -> str:
    """x[1,2] becomes x_1_2, and α becomes alpha."""
    if not name.isascii():
        name = "".join(map(_spelled, unicodedata.normalize("NFKD", name)))
    name = re.sub(r"(?<=[\[,])-", "m", name)
    return re.sub("[^A-Za-z0-9_]+", "_", name.removesuffix("]"))[: MAX_NAME_LENGTH - 10]


def _spelled(letter: str) -> str:
    if unicodedata.combining(letter):
        return ""
    description = unicodedata.name(letter, "")
    if not description.startswith("GREEK"):
        return letter
    word = description.split()[-1].replace("LAMDA", "LAMBDA")
    return word.capitalize() if letter.isupper() else word.lower()


def comment_text(text: str) -> str:
    """The text as a one-line JSON string, which cannot end a comment and become part of the model."""
    return json.dumps(text if len(text) <= 2 * LINE_WIDTH else text[: 2 * LINE_WIDTH] + "...")


def float_text(number: Number) -> str:
    """The shortest decimal that reads back as the same double."""
    try:
        value = float(number)
    except OverflowError:
        value = math.inf
    if not math.isfinite(value):
        raise ModelError(f"cannot write the number {value}: coefficients must be finite")
    return repr(value + 0.0).removesuffix(".0")


def wrapped(pieces: Iterable[str], indent: str = "") -> list[str]:
    """Joins pieces with spaces, breaking lines only between them."""
    lines: list[str] = []
    for piece in pieces:
        if not lines:
            lines.append(indent + piece)
        elif len(lines[-1]) + 1 + len(piece) <= LINE_WIDTH:
            lines[-1] += " " + piece
        else:
            lines.append(indent + _CONTINUATION + piece)
    return lines
