"""Splits an LP file into tokens. Gurobi's files are split at blanks, since its names may hold operators."""

from __future__ import annotations

import re

from polyrelax.formats.tokens import NUMBER_PATTERN, Tokens

_BLANK = r"(?:[\s\u200b]++|\\[^\n]*+)*+"
_OPERATORS = r"(?P<relation><=?|>=?|=[<>=]?)|(?P<arrow>->)|(?P<sign>[-+−])|(?P<symbol>[:*^\[\]/])"
_LETTER = r"[^\s\\:+\-−*^<>=\[\]\u200b]"
# Brackets around quadratic terms always hold * or ^, and those of an index never do.
_IN_INDEX = r"[^\s\[\]*^]"
_INDEX = rf"\[(?:{_IN_INDEX}++|\[{_IN_INDEX}*+\])*+\]"
_USUAL = re.compile(
    rf"{_BLANK}(?:(?P<number>{NUMBER_PATTERN})|{_OPERATORS}"
    rf"|(?P<name>(?i:semi-continuous)|(?:{_LETTER}++(?:{_INDEX})*+)++)|\Z)"
)
_WORD_END = r"(?![^\s\u200b:])"
_UNSIGNED = rf"(?:{NUMBER_PATTERN}|(?i:inf(?:inity)?)){_WORD_END}"
_BY_BLANKS = re.compile(
    rf"{_BLANK}(?:(?P<number>{NUMBER_PATTERN}){_WORD_END}"
    rf"|(?=:|[-+−^]{_UNSIGNED}|(?:[<>=]{{1,2}}|->|[-+−*^\[\]/]){_WORD_END})(?:{_OPERATORS})"
    r"|(?P<name>[^\s\u200b:]+?(?=\^2(?!\S)|[\s\u200b:]|\Z))|\Z)"
)
# A sign, perhaps a number, and a name, which mean the same in every dialect, before a sign or a relation.
PLAIN_TERM = re.compile(
    rf"([-+])\s++(?:({NUMBER_PATTERN})\s++)?+([A-Za-z_][A-Za-z0-9_.#(),]*+(?:\[[A-Za-z0-9_,]++\])?+)\s++"
    r"(?=[-+]\s|[<>=]{1,2}\s)"
)
_GUROBI_HEADER = re.compile(r"(?:\s*+\\[^\n]*+)*?\s*+\\ LP format - for model browsing")
_PLAIN_NAME = re.compile(rf"(?!{NUMBER_PATTERN})(?:{_LETTER}++(?:{_INDEX})*+)++")


def is_by_gurobi(text: str) -> bool:
    return _GUROBI_HEADER.match(text[:4096]) is not None


def lp_tokens(text: str, source: str, by_blanks: bool) -> Tokens:
    return Tokens(text, source, _BY_BLANKS if by_blanks else _USUAL)


def is_plain_name(name: str) -> bool:
    """Whether it is one name in every dialect."""
    return _PLAIN_NAME.fullmatch(name) is not None
