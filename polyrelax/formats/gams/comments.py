"""Takes the comments and margins off lines of GAMS, by the rules that directives have set."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import lru_cache

from polyrelax.formats.gams.cursor import QUOTED


@dataclass
class Comments:
    """The defaults are those of GAMS. Columns count from 1."""

    line_mark: str = "*"
    end_mark: str = "!!"
    opening: str = "/*"
    closing: str = "*/"
    at_line_ends: bool = False
    inline: bool = False
    first_column: int = 1
    last_column: int | None = None
    # Whether an inline comment goes on from an earlier line.
    is_open: bool = False
    has_cut_text: bool = False

    def marks(self) -> tuple[str, ...]:
        """What starts a comment in the middle of a line."""
        return (self.end_mark,) * self.at_line_ends + (self.opening,) * self.inline

    def within_margins(self, line: str) -> str:
        if self.first_column == 1 and self.last_column is None:
            return line
        line = line.expandtabs().rstrip()
        kept = line[self.first_column - 1 : self.last_column].rjust(len(line[: self.last_column]))
        self.has_cut_text |= kept.strip() != line.strip()
        return kept

    def removed_from(self, line: str) -> str:
        """Inline comments turn into blanks, so that the rest stays in its columns."""
        if not (self.at_line_ends or self.inline):
            return line
        pattern, copied, at = _quote_or_mark(self.marks()), 0, 0
        pieces: list[str] = []
        while True:
            if self.is_open:
                if (close := line.find(self.closing, at)) < 0:
                    return "".join(pieces)
                at, self.is_open = close + len(self.closing), False
                pieces.append(" " * (at - copied))
                copied = at
            if (match := pattern.search(line, at)) is None:
                return "".join([*pieces, line[copied:]])
            at = match.end()
            if match["mark"]:
                pieces.append(line[copied : match.start()])
                if self.at_line_ends and match["mark"] == self.end_mark:
                    return "".join(pieces)
                copied, self.is_open = match.start(), True


@lru_cache(maxsize=8)
def _quote_or_mark(marks: tuple[str, ...]) -> re.Pattern[str]:
    longest_first = sorted(marks, key=len, reverse=True)
    # An apostrophe inside a word opens no quote.
    return re.compile(rf"(?P<mark>{'|'.join(map(re.escape, longest_first))})|(?<!\w)(?:{QUOTED})")
