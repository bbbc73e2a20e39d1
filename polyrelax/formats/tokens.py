"""A stream of tokens with look-ahead, for the formats that are not read by line."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

from polyrelax.formats.reading import shown
from polyrelax.model.errors import ModelError, Place
from polyrelax.parse.source import Source

NUMBER_PATTERN = r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?+"
END = "end of file"


class Token(NamedTuple):
    kind: str
    text: str
    at: int


class Tokens:
    """`pattern` skips what is blank, and then matches one named group or the end of the text."""

    def __init__(self, text: str, source: str, pattern: re.Pattern[str]) -> None:
        self._source = Source(source, text)
        self._pattern = pattern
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

    def character_after(self, token: Token) -> str:
        end = token.at + len(token.text)
        return self._source.text[end : end + 1]

    def place(self, at: int) -> Place:
        return self._source.place(at)

    def error(self, message: str, token: Token | None = None) -> ModelError:
        return ModelError(message, self.place((token or self.current).at))

    def unexpected(self, what: str) -> ModelError:
        if self.current.kind == END:
            return self.error(f"the file ends where {what} should follow; it may be truncated")
        return self.error(f"expected {what}, found {shown(self.current.text)}")
