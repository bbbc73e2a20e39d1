"""Finds the plain sums of a text, and takes them apart without tokens or trees.

A plain sum is written out as programs write it. It adds terms such as `3*x[1]*y^2`, squares of sums of terms,
and a number times a bracket of those two.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from polyrelax.model.polynomial import Monomial, Number
from polyrelax.model.precision import from_digits
from polyrelax.parse.algebra import Scalar, Terms, simplified
from polyrelax.parse.arithmetic import read_number, settle
from polyrelax.parse.budget import check_degree, check_terms

# These lengths keep every product of four numbers far below the size at which a fraction is rounded.
_NUMBER = r"(?:[0-9]{1,30}+(?:\.[0-9]{0,30}+)?+|\.[0-9]{1,30}+)(?:[eE][-+]?+[0-9]{1,2}+)?+"
_FACTOR = r"(?!(?i:not)\b)[A-Za-z_]\w*+(?:\[[0-9]{1,9}+(?:, ?+[0-9]{1,9}+)*+\])?+(?:\^[1-9][0-9]?+)?+"
_TIMES = r" ?+\* ?+"
_TERM = rf"(?:(?:{_NUMBER}{_TIMES})?+{_FACTOR}(?:{_TIMES}{_FACTOR})*+|{_NUMBER})"
_GAP = r"[ \t\n]*+"


def _sum_of(summand: str, gap: str = _GAP) -> str:
    return rf"(?:[-+] *+)?+{summand}(?:{gap}[-+]{_GAP}{summand})*+"


_SQUARE = rf"(?:{_NUMBER}{_TIMES})?+\({_GAP}{_sum_of(_TERM)}{_GAP}\)\^2"
_BRACKET = rf"{_NUMBER}{_TIMES}\({_GAP}{_sum_of(f'(?:{_SQUARE}|{_TERM})')}{_GAP}\)"

# The rest take apart what is known to be a plain sum, and has lost its blanks.
_DIGITS = r"(?:[0-9.]++(?:[eE][-+]?+[0-9]++)?+)?+"
_TERMS = re.compile(rf"(?!\Z)\+?+(-?+{_DIGITS})\*?+([^-+]*+)")
_SUMMANDS = re.compile(
    rf"(?!\Z)([-+]?+)({_DIGITS})\*?+(?:\(([^()]*+)\)\^2|\(((?:[^()]++|\([^()]*+\))*+)\)|([^-+]*+))"
)
_NO_BLANKS = str.maketrans("", "", " \t\n")


@lru_cache(maxsize=16)
def plain_sum_pattern(indent: int) -> re.Pattern[str]:
    """For a statement with that indent. What follows the sum is a `relation`, or surely another statement."""
    comment = r"[ \t]*+(?:#[^\n]*+)?+"
    deeper = rf"[ \t]*+(?:(?:\n[ \t]*+(?=\n))*+\n[ \t]{{{indent + 1},}}+)?+"
    end = (
        rf"{comment}(?:;|(?:\n{comment})*+\Z|(?:\n{comment}(?=\n))*+\n(?: {{0,{indent}}}+[-+]|[ \t]*+[\w(]))"
    )
    whole = _sum_of(f"(?:{_SQUARE}|{_BRACKET}|{_TERM})", deeper)
    return re.compile(rf"{whole}(?=(?P<relation>[ \t]*+[<>=])|{end})", re.ASCII)


class Unusual(Exception):
    """Something that only the full parser can judge."""


class Summand(NamedTuple):
    """`scale` times a monomial, the square of a `base`, or the sum of a `bracket`."""

    is_subtracted: bool
    scale: Number
    monomial: Monomial = ()
    base: Scalar | None = None
    bracket: list[Summand] | None = None


class _Numbers(dict[str, Number]):
    def __missing__(self, text: str) -> Number:
        whole, point, decimals = text.partition(".")
        if point and decimals.isdigit():
            number: Number = from_digits(int(whole + decimals), -len(decimals))
        else:
            number = -self[text[1:]] if text[0] == "-" else read_number(text)
        self[text] = number
        return number


class _Monomials(dict[str, Monomial]):
    def __init__(self, variable: Callable[[str, tuple[int, ...]], int]) -> None:
        self[""], self._variable = (), variable

    def __missing__(self, text: str) -> Monomial:
        if "*" in text:
            monomial = tuple(sorted([v for factor in text.split("*") for v in self[factor]]))
            check_degree(len(monomial))
            return monomial
        base, _, exponent = text.partition("^")
        name, _, indices = base.partition("[")
        key = tuple(map(int, indices[:-1].split(","))) if indices else ()
        monomial = self[text] = (self._variable(name, key),) * int(exponent or 1)
        return monomial


class PlainReader:
    """Reads one plain sum. `variable` gives the number of a name with its indices, or raises `Unusual`."""

    def __init__(self, text: str, variable: Callable[[str, tuple[int, ...]], int]) -> None:
        self._text = text.translate(_NO_BLANKS)
        self._monomials = _Monomials(variable)
        self._numbers = _Numbers({"": 1, "-": -1})

    @property
    def numbers(self) -> list[Number]:
        """All that have been read."""
        return list(self._numbers.values())

    def terms(self) -> Scalar:
        """The value of a sum without brackets."""
        return self._terms(self._text)

    def summands(self) -> list[Summand]:
        return self._summands(self._text)

    def _terms(self, text: str) -> Scalar:
        numbers, monomials = self._numbers, self._monomials
        terms: Terms = {}
        may_vanish = False
        for signed, factors in _TERMS.findall(text):
            monomial, number = monomials[factors], numbers[signed]
            if type(number) is int and not number:
                monomial, may_vanish = (), True
            if monomial in terms:
                number, may_vanish = settle(terms[monomial] + number), True
            terms[monomial] = number
        check_terms(len(terms))
        return simplified(terms) if may_vanish or len(terms) == 1 else terms

    def _summands(self, text: str) -> list[Summand]:
        summands: list[Summand] = []
        for sign, digits, base, bracket, factors in _SUMMANDS.findall(text):
            is_subtracted, scale = sign == "-", self._numbers[digits]
            if is_subtracted and not summands:
                is_subtracted, scale = False, -scale
            summands.append(
                Summand(
                    is_subtracted,
                    scale,
                    self._monomials[factors],
                    self._terms(base) if base else None,
                    self._summands(bracket) if bracket else None,
                )
            )
        return summands
