"""Carries out the dollar directives of a GAMS file, and leaves its statements on their lines."""

from __future__ import annotations

import re
from collections.abc import Iterator

from polyrelax.formats.gams.comments import Comments
from polyrelax.formats.gams.macros import SCOPES, Macros
from polyrelax.formats.gams.settings import INERT_LINE_DIRECTIVES, INERT_SWITCHES, LISTING_SIZES
from polyrelax.formats.reading import shown
from polyrelax.model.errors import ModelError, Place
from polyrelax.model.problem import Remark
from polyrelax.parse.source import located

_DIRECTIVE = re.compile(r"\s*+\$\$?+\s*+")
# The tag in `$ifthen.tag` only helps to pair it with its `$endif`.
_NAME = re.compile(r"(\w*+)(?:\.\w++)?+\s*+")
_BLOCK_ENDS = {"ontext": "offtext"} | {
    f"on{block}{variant}": f"off{block}" for block in ("echo", "put") for variant in ("", "s", "v")
}
_BRANCHES = ("else", "elseif", "elseifi", "elseife", "endif")


def preprocess(text: str, source: str) -> tuple[str, list[Remark]]:
    """The statements that GAMS would compile, with blanks for everything else."""
    return _Preprocessor(text.replace("\u200b", " ").split("\n"), source).run()


def _split(text: str) -> tuple[str, str]:
    """The name of a directive, and what follows it."""
    match = _NAME.match(text)
    assert match is not None
    return match[1].lower(), text[match.end() :].rstrip()


class _Preprocessor:
    def __init__(self, lines: list[str], source: str) -> None:
        self._lines, self._source = lines, source
        self._statements = [""] * len(lines)
        self._comments, self._macros = Comments(), Macros()
        self._row = 0
        self._open_ifthens: list[int] = []
        self._remarks: list[Remark] = []

    def run(self) -> tuple[str, list[Remark]]:
        while self._row < len(self._lines):
            row, line = self._row, self._lines[self._row]
            try:
                self._line(line)
            except ModelError as error:
                raise located(error, self._place(row)) from None
            self._row += 1
        if self._open_ifthens:
            raise ModelError("this $ifthen has no $endif", self._place(self._open_ifthens[-1]))
        return "\n".join(self._statements), self._remarks

    def _place(self, row: int) -> Place:
        return Place(self._source, row + 1, 1, self._lines[row])

    def _line(self, line: str) -> None:
        comments = self._comments
        if line.startswith(comments.line_mark) and not comments.is_open:
            return
        if "$" in line and _DIRECTIVE.match(line):
            if comments.is_open:
                raise ModelError("a directive inside an inline comment is not supported; move it out")
            self._carry_out(self._macros.expanded(line))
            return
        line = self._macros.expanded(comments.within_margins(line))
        self._statements[self._row] = comments.removed_from(line)
        if comments.has_cut_text and not self._remarks:
            cut = f"Text outside $minCol and $maxCol is a comment, first on line {self._row + 1}."
            self._remarks.append(Remark(cut))

    def _carry_out(self, text: str) -> None:
        """A directive may hand on the rest of its line: another directive, or statements."""
        while mark := _DIRECTIVE.match(text):
            text = self._directive(*_split(text[mark.end() :]))
        if not text.startswith(self._comments.line_mark):
            self._statements[self._row] = self._comments.removed_from(text)

    def _directive(self, name: str, rest: str) -> str:
        if name in ("if", "ifi"):
            return self._if(*self._macros.test(rest, name == "ifi"))
        if name in ("ifthen", "iftheni"):
            return self._ifthen(name, rest)
        if name in _BRANCHES:
            return self._leave_branch(name, rest)
        if name == "label":
            return _split(rest)[1]
        if name == "goto":
            self._goto(_split(rest)[0])
        elif name in SCOPES:
            if any(mark in rest for mark in self._comments.marks()):
                raise ModelError(f"a comment may become part of the value of ${name}; give it its own line")
            self._macros.define(name, rest)
        elif name in _BLOCK_ENDS:
            self._skip_block(name)
        elif name in ("exit", "stop"):
            self._row = len(self._lines) - 1
            self._open_ifthens.clear()
        elif name not in INERT_LINE_DIRECTIVES:
            # Several settings may share one dollar sign.
            rest = self._setting(name, rest).lstrip(",; \t")
            return (
                f"${rest.removeprefix('$')}" if rest and not rest.startswith(self._comments.marks()) else ""
            )
        return ""

    def _setting(self, name: str, rest: str) -> str:
        comments = self._comments
        if name in ("oneolcom", "offeolcom"):
            comments.at_line_ends = name == "oneolcom"
        elif name in ("oninline", "offinline"):
            comments.inline = name == "oninline"
        elif name == "eolcom":
            comments.end_mark, rest = _comment_mark(name, rest, 2)
            comments.at_line_ends = True
        elif name == "inlinecom":
            comments.opening, rest = _comment_mark(name, rest, 2)
            comments.closing, rest = _comment_mark(name, rest, 2)
            comments.inline = True
        elif name == "comment":
            comments.line_mark, rest = _comment_mark(name, rest, 1)
        elif name == "mincol":
            comments.first_column, rest = _count(name, rest)
        elif name == "maxcol":
            comments.last_column, rest = _count(name, rest)
        elif name in LISTING_SIZES:
            rest = _count(name, rest)[1]
        elif name in _BLOCK_ENDS.values():
            raise ModelError(f"this ${name} has no $on{name.removeprefix('off')}")
        elif name not in INERT_SWITCHES:
            raise ModelError(f"the directive {shown(f'${name}')} is not supported; run GAMS Convert first")
        return rest

    def _if(self, holds: bool, rest: str) -> str:
        if not (holds or rest):
            # With nothing after its condition, `$if` governs the next line.
            governed = "".join(self._lines[self._row + 1 : self._row + 2])
            if not governed.strip() or governed.startswith(self._comments.line_mark):
                raise ModelError("this $if governs nothing; put a statement after its condition")
            self._row += 1
        return rest if holds else ""

    def _ifthen(self, name: str, rest: str) -> str:
        opened = self._row
        while name != "endif":
            if name == "elseife":
                raise ModelError("the directive '$elseife' is not supported", self._place(self._row))
            holds, rest = (True, rest) if name == "else" else self._macros.test(rest, name.endswith("i"))
            if holds:
                self._open_ifthens.append(opened)
                break
            name, rest = self._next_branch()
        return rest

    def _leave_branch(self, name: str, rest: str) -> str:
        if not self._open_ifthens:
            raise ModelError(f"this ${name} has no $ifthen")
        self._open_ifthens.pop()
        while name != "endif":
            name, rest = self._next_branch()
        return rest

    def _next_branch(self) -> tuple[str, str]:
        depth = 0
        for name, rest in self._skipped_directives():
            if name in _BRANCHES and not depth:
                return name, self._macros.expanded(rest)
            depth += name.startswith("ifthen") - (name == "endif")
        raise ModelError("no $endif follows this line")

    def _goto(self, label: str) -> None:
        self._open_ifthens.clear()
        for name, rest in self._skipped_directives():
            if name == "label" and (parts := _split(rest))[0] == label:
                if parts[1]:
                    raise ModelError("give this $label a line of its own", self._place(self._row))
                return
        raise ModelError(f"no '$label {label[:40]}' follows this $goto; a jump backwards is not supported")

    def _skip_block(self, opening: str) -> None:
        if not any(name == _BLOCK_ENDS[opening] for name, _ in self._later_directives()):
            raise ModelError(f"this ${opening} has no ${_BLOCK_ENDS[opening]}")

    def _skipped_directives(self) -> Iterator[tuple[str, str]]:
        for name, rest in self._later_directives():
            if name in _BLOCK_ENDS:
                self._skip_block(name)
            else:
                yield name, rest

    def _later_directives(self) -> Iterator[tuple[str, str]]:
        """Moves down the file, and stands on the line of each directive that it yields."""
        while self._row + 1 < len(self._lines):
            self._row += 1
            if mark := _DIRECTIVE.match(line := self._lines[self._row]):
                yield _split(line[mark.end() :])


def _first_word(text: str) -> tuple[str, str]:
    word, rest, *_ = *text.split(maxsplit=1), "", ""
    return word, rest


def _comment_mark(directive: str, text: str, longest: int) -> tuple[str, str]:
    mark, rest = _first_word(text)
    if not 1 <= len(mark) <= longest:
        raise ModelError(f"${directive} needs a mark of length at most {longest}, not {shown(mark)}")
    return mark, rest


def _count(directive: str, text: str) -> tuple[int, str]:
    digits, rest = _first_word(text)
    if not re.fullmatch("[1-9][0-9]{0,8}", digits):
        raise ModelError(f"${directive} cannot be {shown(digits)}; give it a positive whole number")
    return int(digits), rest
