"""Tells the headings of an LP file from variables, which writers let be called `gen`, `bin` or `end`."""

from __future__ import annotations

from collections.abc import Container

from polyrelax.formats.lp.tokens import END, Tokens
from polyrelax.formats.reading import shown

SENSES = ("minimize", "maximize")
LISTS = ("integers", "binaries")

_ONE_WORD = {
    word: section
    for section, words in {
        "minimize": "minimize minimise minimum min",
        "maximize": "maximize maximise maximum max",
        "constraints": "st s.t. st. subjectto",
        "bounds": "bounds bound",
        "integers": "general generals gen gens integer integers int ints",
        "binaries": "binary binaries bin bins",
        "semi-continuous": "semi-continuous semi semis",
        "SOS": "sos sos1 sos2",
        "piecewise-linear": "pwl pwlobj",
        "general constraint": "gencons g.c.",
        "scenario": "scenario",
        "end": "end",
    }.items()
    for word in words.split()
}
_TWO_WORDS = {
    ("subject", "to"): "constraints",
    ("such", "that"): "constraints",
    ("lazy", "constraints"): "lazy constraint",
    ("nonlinear", "constraints"): "nonlinear constraint",
    ("nonlinear", "objective"): "nonlinear objective",
    ("user", "cuts"): "user cut",
    ("general", "constraints"): "general constraint",
    ("general", "constraint"): "general constraint",
}
# The words that may be something else than a variable.
RESERVED = frozenset([*_ONE_WORD, *(first for first, _ in _TWO_WORDS), "inf", "infinity", "nan"])


class Headings:
    """`variables` has the names seen so far. The first heading shows how the file lays out the others."""

    def __init__(self, tokens: Tokens, variables: Container[str]) -> None:
        self._tokens, self._variables = tokens, variables
        self._margin = len(tokens.start_of_line(tokens.current))
        self._is_lower_case = tokens.current.text.islower()
        self._entered = ""
        # The first word of the heading that was entered last.
        self.spelling = ""

    def _words(self) -> tuple[str, str]:
        return self._tokens.current.text.lower(), self._tokens.following.text.lower()

    def _keyword(self) -> str | None:
        if self._tokens.current.kind == END:
            raise self._tokens.unexpected("'End'")
        if self._tokens.current.text.lower() not in RESERVED:
            return None
        words = self._words()
        return _TWO_WORDS.get(words) or _ONE_WORD.get(words[0])

    def opening(self) -> str | None:
        """The section that opens at the current token, where a name could stand as well."""
        section = self._keyword()
        if section is None or self._words() in _TWO_WORDS or self._tokens.following.kind == END:
            return section
        return None if self._is_name(section) else section

    def is_factor(self) -> bool:
        """Whether the current name belongs to the term before it. A row cannot end before its relation."""
        tokens = self._tokens
        if self._entered == "constraints" and tokens.following.text != ":" and self._keyword():
            return bool(tokens.start_of_line(tokens.current).strip()) or not self.opening()
        return tokens.following.text != ":" and not self.opening()

    def enter(self) -> str:
        """Takes a heading, where nothing else may stand."""
        if (section := self._keyword()) is None:
            raise self._tokens.unexpected("a sign, or a section such as 'Subject To'")
        self.spelling = self._words()[0]
        if self._words() in _TWO_WORDS:
            self._tokens.take()
        self._tokens.take()
        self._tokens.skip(":")
        self._entered = section
        return section

    def _is_name(self, section: str) -> bool:
        tokens = self._tokens
        word, following = tokens.current.text, tokens.following
        before = tokens.start_of_line(tokens.current)
        is_at_margin = not before.strip() and len(before) <= self._margin
        ends_line = not tokens.rest_of_line(tokens.current).strip()
        if following.text == ":":
            return section not in (*SENSES, "constraints") or (
                self._entered == "constraints" or (self._entered in SENSES and not is_at_margin)
            )
        if following.kind == "relation" or following.text in ("*", "^"):
            return True
        if following.text.lower() == "free" and not ends_line:
            return True
        if section == "scenario" and (ends_line or not is_at_margin or following.kind == "sign"):
            return True
        if word in self._variables:
            return (
                not is_at_margin or self._is_listed(section) or (following.kind == "sign" and not ends_line)
            )
        if is_at_margin and ends_line:
            return False
        if self._entered in SENSES:
            return self._is_first_use_in_objective(section, before, ends_line)
        if self._entered == "constraints":
            return following.kind == "sign" and not ends_line and section != "bounds"
        return False

    def _is_first_use_in_objective(self, section: str, before: str, ends_line: bool) -> bool:
        """Only constraints or bounds can follow an objective whose variables are all new."""
        if section not in ("constraints", "bounds"):
            return bool(before.strip()) or self._tokens.previous.kind != "number"
        continues = self._tokens.following.kind == "sign" and not ends_line
        return continues or (ends_line and bool(before.strip()))

    def _is_listed(self, section: str) -> bool:
        """For a variable's name at the margin, where PuLP lists its integers."""
        word = self._tokens.current.text
        if self._entered not in LISTS:
            return False
        if section in (*SENSES, "constraints", "end") or (word.islower() and not self._is_lower_case):
            return True
        raise self._tokens.error(f"ambiguous: {shown(word)} is a variable and a heading; rename the variable")
