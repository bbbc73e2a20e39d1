"""Cuts the text into tokens. Every word is a NAME here; `layout` decides which are keywords."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from polyrelax.model.errors import ModelError
from polyrelax.parse.arithmetic import read_number
from polyrelax.parse.source import Source, quoted
from polyrelax.parse.syntax import Element, Literal, Name, Node, Power, Product


@dataclass(slots=True)
class Token:
    """`type` is a terminal of the grammar, `text` the standard spelling, `node` the tree of a value."""

    type: str
    text: str
    at: int
    node: Node | None = None


_SPELLINGS = {
    ("SIGN", "+"): "+",
    ("SIGN", "-"): "- − – ‐ ‑",
    ("TIMES", "*"): "* × · ⋅ ∗ ∙",
    ("TIMES", "/"): "/ ÷ ∕",
    ("TIMES", "%"): "%",
    ("_POWER", "^"): "^ **",
    ("RELATION", "<="): "<= ≤ ⩽ ≦",
    ("RELATION", ">="): ">= ≥ ⩾ ≧",
    ("RELATION", "=="): "==",
    ("RELATION", "!="): "!= ≠",
    ("RELATION", "<"): "<",
    ("RELATION", ">"): ">",
    ("_THEN", "=>"): "=> ⇒ ⟹",
    ("EQUALS", "="): "=",
    ("_LPAREN", "("): "(",
    ("_RPAREN", ")"): ")",
    ("LBRACKET", "["): "[",
    ("_RBRACKET", "]"): "]",
    ("_COMMA", ","): ",",
    ("_COLON", ":"): ":",
    ("_DOTS", ".."): "..",
    ("_IN", "in"): "∈",
    ("NAME", "inf"): "∞",
    ("SEMICOLON", ";"): ";",
    ("NEWLINE", "\n"): "\n",
}
_SYMBOLS = {spelling: token for token, spellings in _SPELLINGS.items() for spelling in spellings.split(" ")}
_RAISED_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED_DIGITS, "0123456789")

# Python counts raised digits and ½ as word characters, and combining accents as none.
_NOT_IN_NAMES = _RAISED_DIGITS + "¼-¾"
NAME_PATTERN = rf"[^\W\d{_NOT_IN_NAMES}](?:[^\W{_NOT_IN_NAMES}]|[\u0300-\u036f])*+"
_NUMBER = r"(?:[0-9]++(?:\.(?!\.)[0-9]*+)?+|\.[0-9]++)(?:[eE][-+−]?[0-9]++)?+"
_BLANK = r"(?:[^\S\n]|[\u200b\u2060\ufeff])"
_TOKEN = re.compile(
    rf"{_BLANK}*+(?:#[^\n]*+)?+(?:"
    rf"(?P<symbol>{'|'.join(map(re.escape, sorted(_SYMBOLS, key=len, reverse=True)))})"
    rf"|(?P<subject_to>(?i:subject{_BLANK}++to\b|s\.{_BLANK}?t\b\.?)(?:{_BLANK}*+:)?)"
    rf"|(?P<name>{NAME_PATTERN})"
    rf"|(?P<number>{_NUMBER})"
    rf"|(?P<superscript>⁻?[{_RAISED_DIGITS}]++)"
    r"""|(?P<string>"[^"\n]*+"|'[^'\n]*+')"""
    r"|(?P<stray>.)|(?P<end>\Z))"
)

_PLAIN_FACTOR = (
    rf"(?:{_NUMBER}|[A-Za-z_][A-Za-z0-9_]*+(?:\[[0-9]{{1,9}}(?:,[0-9]{{1,9}})*+\])?+(?:\^[0-9]{{1,9}})?+)"
)
_PLAIN_TERM = re.compile(rf"\s*+({_PLAIN_FACTOR}(?: ?\* ?{_PLAIN_FACTOR})*+)(?=\s*+[-+<>=)])")
# A sign after one of these belongs to the next factor alone: 2^-1*x is not 2^-(1*x).
_BINDS_TIGHTER = frozenset(("^", "/", "%", "mod", "+", "-"))

_STRAY_ADVICE = {
    "{": "group with ( ), and write indices in [ ]",
    "}": "group with ( ), and write indices in [ ]",
    "|": "write an absolute value as abs(...)",
    "&": "join conditions with 'and'",
    "\\": "to continue a line, end it with an operator; comments start with #",
    ".": "a range is written 1..n, and a decimal 0.5",
    "\0": "this is binary data, not the text of a model",
}


def scan(source: Source, start: int = 0) -> Iterator[Token]:
    """The tokens of the text from `start` on, NEWLINE and SEMICOLON among them."""
    text = source.text
    position = at = start
    previous = ""
    factors: dict[str, Node] = {}
    try:
        while match := _TOKEN.match(text, position):
            group = match.lastgroup or "end"
            if group == "end":
                return
            at, position = match.span(group)
            if group == "symbol":
                kind, spelling = _SYMBOLS[match[group]]
                yield Token(kind, spelling, at)
                if kind == "NEWLINE":
                    continue
                if kind == "SIGN":
                    if previous.lower() not in _BINDS_TIGHTER and (term := _PLAIN_TERM.match(text, position)):
                        at, position = term.span(1)
                        spelling = term[1]
                        yield Token("TERM", spelling, at, _plain_term(spelling, at, factors))
                elif kind in ("_LPAREN", "_RPAREN", "RELATION", "EQUALS"):
                    # Names may mean something else from here on, so errors need their own places.
                    factors.clear()
                previous = spelling
            else:
                factors.clear()
                previous = match[group]
                yield _token(group, previous, at)
    except ModelError as error:
        raise source.locate(error, at) from None


def _token(group: str, text: str, at: int) -> Token:
    if group == "name":
        return Token("NAME", text if text.isascii() else unicodedata.normalize("NFC", text), at)
    if group == "number":
        return Token("NUMBER", text, at, Literal(at, read_number(text.replace("−", "-"))))
    if group == "superscript":
        size = read_number(text.lstrip("⁻").translate(_LOWERED))
        return Token("SUPERSCRIPT", text, at, Literal(at, -size if text[0] == "⁻" else size))
    if group == "subject_to":
        return Token("SUBJECT_TO", "subject to", at)
    if group == "string":
        return Token("STRING", text, at)
    advice = _STRAY_ADVICE.get(text, "remove it, or put # before a comment")
    raise ModelError(f"unexpected character {quoted(text)}; {advice}")


def _plain_term(text: str, at: int, factors: dict[str, Node]) -> Node:
    """Repeated factors share the tree of their first occurrence, which is where an error would arise."""
    operands = []
    offset = at
    for piece in text.split("*"):
        factor = factors.get(piece)
        if factor is None:
            factor = factors[piece] = _plain_factor(piece.strip(), offset + piece.startswith(" "))
        operands.append(factor)
        offset += len(piece) + 1
    return operands[0] if len(operands) == 1 else Product(at, operands, ["*"] * (len(operands) - 1))


def _plain_factor(text: str, at: int) -> Node:
    if text[0] in "0123456789.":
        return Literal(at, read_number(text))
    base, _, exponent = text.partition("^")
    name, _, indices = base.partition("[")
    node: Node = Name(at, name)
    if indices:
        node = Element(at, name, [Literal(at, int(index)) for index in indices[:-1].split(",")])
    return Power(at, node, Literal(at + len(base) + 1, int(exponent))) if exponent else node
