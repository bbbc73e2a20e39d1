"""A position in the statements of a GAMS file.

GAMS has no one stream of tokens: a description runs to the end of its line, whatever it holds.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from polyrelax.formats.reading import shown
from polyrelax.model.errors import ModelError
from polyrelax.parse.source import Source

NAME = r"[^\W\d]\w*+"
QUOTED = r""""[^"\n]*+"|'[^'\n]*+'"""
VARIABLE_TYPES = "free|positive|nonnegative|negative|binary|integer|semicont|semiint|sos1|sos2"

# A statement needs no semicolon if one of these starts the next.
_KEYWORD = (
    rf"(?i:{VARIABLE_TYPES}|(?:variable|equation|scalar|parameter|model|option|set|table|file|acronym)s?"
    r"""|solve|display)\s++[\w'"%]"""
)
_NEXT_KEYWORD = re.compile(_KEYWORD)
_STATEMENT = re.compile(rf"(?:[^;\w'\"]++|(?!{_KEYWORD})\w++|{QUOTED}|['\"])*+")
_BLANKS = re.compile(r"\s*+")
_NAME = re.compile(NAME)
_BARE_ENTRY = re.compile(rf"({NAME}), *+(?=\w)")
_WORD = re.compile(r"[\w%]++|.")
_DESCRIPTION = re.compile(rf"\s*+(?:{QUOTED})|[^\S\n]++(?P<unquoted>[^\s,;/(.='\"][^\n,;/]*+)|(?![^\s,;/])")
_INDEX = re.compile(r"[^\S\n]*+[(\[][^)\]]*+[)\]]")
_DATA = re.compile(rf"/((?:{QUOTED}|[^/;])*+)/")


class Word(NamedTuple):
    """`key` is in lower case, since GAMS ignores case."""

    text: str
    key: str
    at: int


class Span(NamedTuple):
    start: int
    end: int


class Entry(NamedTuple):
    """One name in a declaration, with its unquoted description and what stands between its slashes."""

    name: Word
    description: str
    data: Span | None


class Cursor:
    """It always stands on something that is not blank, or at the end."""

    def __init__(self, source: Source, span: Span | None = None) -> None:
        self.source, self._text = source, source.text
        start, self._end = span or (0, len(source.text.rstrip()))
        self.move_to(start)

    def move_to(self, at: int) -> None:
        blanks = _BLANKS.match(self._text, at, self._end)
        self.at: int = blanks.end() if blanks else self._end

    @property
    def is_done(self) -> bool:
        return self.at >= self._end

    def sees(self, symbol: str) -> bool:
        return self._text.startswith(symbol, self.at, self._end)

    def skip(self, symbol: str) -> bool:
        if found := self.sees(symbol):
            self.move_to(self.at + len(symbol))
        return found

    def require(self, symbol: str) -> None:
        if not self.skip(symbol):
            raise self.unexpected(f"'{symbol}'")

    def take(self, pattern: re.Pattern[str]) -> re.Match[str] | None:
        if match := pattern.match(self._text, self.at, self._end):
            self.move_to(match.end())
        return match

    def expect(self, pattern: re.Pattern[str], what: str) -> Word:
        if (match := self.take(pattern)) is None:
            raise self.unexpected(what)
        return Word(match[0], match[0].lower(), match.start())

    def name(self, what: str) -> Word:
        return self.expect(_NAME, what)

    def ends_statement(self) -> bool:
        return self.is_done or self.sees(";") or bool(_NEXT_KEYWORD.match(self._text, self.at))

    def rest_of_statement(self) -> Span:
        match = self.take(_STATEMENT)
        assert match is not None
        return Span(*match.span())

    def entries(self, allow_indices: bool = False) -> Iterator[Entry]:
        """The list after a keyword such as `Variables`. Commas and line ends both separate it."""
        # Reserved words are poor names, but after a comma nothing else can be meant.
        needs_name = True
        while not (self.is_done or self.sees(";")) and (needs_name or not self.ends_statement()):
            # The short way through the long lists that programs write.
            while bare := _BARE_ENTRY.match(self._text, self.at, self._end):
                yield Entry(Word(bare[1], bare[1].lower(), self.at), "", None)
                self.at = bare.end()
            name = self.name("a name (a description with a comma needs quotes)")
            after = name.at + len(name.text)
            if index := _INDEX.match(self._text, after):
                if not allow_indices:
                    message = (
                        "an indexed symbol is not supported: only scalar GAMS is read; "
                        "run GAMS Convert, or have the file written with plain names"
                    )
                    raise self.source.error(message, name.at)
                after = index.end()
            if (description := _DESCRIPTION.match(self._text, after)) is None:
                self.move_to(after)
                raise self.unexpected("a description, ',' or the ';' that ends the declaration")
            self.move_to(description.end())
            yield Entry(name, description["unquoted"] or "", self._data())
            needs_name = self.skip(",") and "\n" not in self._text[name.at : self.at]

    def _data(self) -> Span | None:
        if not self.sees("/"):
            return None
        if (data := self.take(_DATA)) is None:
            raise self.source.error(
                "this '/' is not closed; a description with a slash needs quotes", self.at
            )
        return Span(*data.span(1))

    def unexpected(self, what: str) -> ModelError:
        return unexpected_at(self.source, self.at, what)


def unexpected_at(source: Source, at: int, what: str) -> ModelError:
    if (found := _WORD.search(source.text[at:].lstrip())) is None:
        message = f"the file ends where {what} should follow; it may be truncated"
        return source.error(message, len(source.text.rstrip()))
    if found[0].startswith("%"):
        return source.error(f"{shown(found[0])} has no value; give it one with $set", at)
    return source.error(f"expected {what}, found {shown(found[0])}", at)
