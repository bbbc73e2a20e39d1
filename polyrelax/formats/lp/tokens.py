"""Splits an LP file into tokens. Gurobi's files are split at blanks, since its names may hold operators."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from polyrelax.formats.reading import NUMBER_PATTERN, shown
from polyrelax.model.errors import ModelError
from polyrelax.parse.source import Source

END = "end of file"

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


def is_plain_name(name: str) -> bool:
    """Whether it is one name in every dialect."""
    return _PLAIN_NAME.fullmatch(name) is not None


class Token(NamedTuple):
    kind: str
    text: str
    at: int


class Tokens:
    """A stream with look-ahead. Its pattern skips blanks, and then matches one named group or the end."""

    def __init__(self, source: Source, by_blanks: bool) -> None:
        self._source, self._pattern = source, _BY_BLANKS if by_blanks else _USUAL
        self.place = source.place
        self.resume_after(Token(END, "", 0))

    def resume_after(self, token: Token) -> None:
        self._matches = self._pattern.finditer(self._source.text, token.at + len(token.text))
        self.previous: Token = token
        self.current, self.following = self._scan(), self._scan()

    def matches_ahead(self, pattern: re.Pattern[str]) -> Iterator[re.Match[str]]:
        """Those that follow each other without a gap, from the current token on. Nothing is taken."""
        text, at = self._source.text, self.current.at
        while match := pattern.match(text, at):
            yield match
            at = match.end()

    def _scan(self) -> Token:
        match = next(self._matches, None)
        if match is None or (kind := match.lastgroup) is None:
            return Token(END, "", len(self._source.text.rstrip()))
        # The constructor of a named tuple takes twice as long.
        return tuple.__new__(Token, (kind, match[kind], match.start(kind)))

    def take(self) -> Token:
        self.previous, self.current = self.current, self.following
        if self.current.kind != END:
            self.following = self._scan()
        return self.previous

    def skip(self, text: str) -> bool:
        """Takes the token if it is that text, in any case."""
        found = self.current.text.lower() == text
        if found:
            self.take()
        return found

    def expect(self, kind: str, what: str) -> Token:
        if self.current.kind != kind:
            raise self.unexpected(what)
        return self.take()

    def require(self, text: str) -> None:
        if not self.skip(text):
            raise self.unexpected(f"'{text}'")

    def rest_of_line(self, token: Token) -> str:
        """The start of what follows a token on its line, without a comment."""
        start = token.at + len(token.text)
        return self._source.text[start : start + 200].partition("\n")[0].partition("\\")[0]

    def start_of_line(self, token: Token) -> str:
        """The end of what precedes a token on its line."""
        return self._source.text[max(token.at - 200, 0) : token.at].rpartition("\n")[2]

    def opens_line(self) -> bool:
        return "\n" in self._source.text[self.previous.at : self.current.at]

    def text_since(self, token: Token) -> str:
        return self._source.text[token.at : self.current.at]

    def error(self, message: str, token: Token | None = None) -> ModelError:
        return ModelError(message, self.place((token or self.current).at))

    def unexpected(self, what: str) -> ModelError:
        if self.current.kind == END:
            return self.error(f"the file ends where {what} should follow; it may be truncated")
        return self.error(f"expected {what}, found {shown(self.current.text)}")
