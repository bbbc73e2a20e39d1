"""Reads the LP format, and PIP, which has the same sections with monomials of any degree."""

from __future__ import annotations

import math
import re

from polyrelax.formats.reading import SOLVER_INFINITY, Draft, Request, Terms, located, number_from, shown
from polyrelax.formats.tokens import END, NUMBER_PATTERN, Tokens
from polyrelax.model.errors import LimitError, ModelError
from polyrelax.model.limits import MAX_DEGREE
from polyrelax.model.polynomial import Monomial, Number
from polyrelax.model.problem import Kind, Problem, Sense
from polyrelax.parse.arithmetic import divide

_LETTER = r"[^\s\\:+\-−*^<>=\[\]\u200b]"
_TOKEN = re.compile(
    r"(?:[\s\u200b]++|\\[^\n]*+)*+(?:"
    rf"(?P<number>{NUMBER_PATTERN})|(?P<relation><=?|>=?|=[<>=]?)|(?P<arrow>->)|(?P<sign>[-+−])"
    r"|(?P<symbol>[:*^\[\]/])"
    rf"|(?P<name>(?i:semi-continuous)|(?:{_LETTER}++(?:\[[\w,.-]++\])*+)++)|\Z)"
)
_SECTIONS = {
    word: section
    for section, words in {
        "minimize": "minimize minimise minimum min",
        "maximize": "maximize maximise maximum max",
        "constraints": "st s.t. st. subjectto",
        "bounds": "bounds bound",
        "integers": "general generals gen integer integers int",
        "binaries": "binary binaries bin",
        "semi-continuous": "semi-continuous semi semis",
        "SOS": "sos sos1 sos2",
        "piecewise-linear": "pwl pwlobj",
        "end": "end",
    }.items()
    for word in words.split()
}
_TWO_WORD_SECTIONS = {
    ("subject", "to"): "constraints",
    ("such", "that"): "constraints",
    ("lazy", "constraints"): "lazy constraint",
    ("user", "cuts"): "user cut",
    ("general", "constraints"): "general constraint",
}
_INFINITIES = ("inf", "infinity")
_ONE_SIDE = re.compile(rf"(?i)[-+\s]*+(?:{NUMBER_PATTERN}|inf|infinity)?\s*")


def read_lp(text: str, request: Request) -> Problem:
    return _Reader(text, request, any_degree=False).read()


def read_pip(text: str, request: Request) -> Problem:
    return _Reader(text, request, any_degree=True).read()


class _Reader:
    def __init__(self, text: str, request: Request, any_degree: bool) -> None:
        self._tokens = Tokens(text, request.source, _TOKEN)
        self._exact, self._any_degree = request.exact, any_degree
        self._draft = Draft()

    def read(self) -> Problem:
        tokens = self._tokens
        try:
            if self._section() not in ("minimize", "maximize"):
                raise tokens.unexpected("'Minimize' or 'Maximize'")
            self._objective(Sense(self._enter()))
            while (section := self._enter()) != "end":
                while not self._section():
                    self._statement(section)
            if tokens.current.kind != END:
                raise tokens.unexpected("nothing after 'End'")
        except ModelError as error:
            raise located(error, tokens.place(tokens.previous.at)) from None
        return self._draft.finish(tokens.place)

    def _words(self) -> tuple[str, str]:
        return self._tokens.current.text.lower(), self._tokens.following.text.lower()

    def _section(self) -> str | None:
        """The section that opens here. Before a colon or a relation, a keyword is only a name."""
        words = self._words()
        if self._tokens.current.kind == END:
            raise self._tokens.unexpected("'End'")
        if words in _TWO_WORD_SECTIONS:
            return _TWO_WORD_SECTIONS[words]
        section = _SECTIONS.get(words[0])
        is_label = words[1] == ":" and section not in ("minimize", "maximize", "constraints")
        return (
            None if is_label or words[1] == "free" or self._tokens.following.kind == "relation" else section
        )

    def _enter(self) -> str:
        if (section := self._section()) is None:
            raise self._tokens.unexpected("a sign, or a section such as 'Subject To'")
        if self._words() in _TWO_WORD_SECTIONS:
            self._tokens.take()
        self._tokens.take()
        self._tokens.skip(":")
        return section

    def _statement(self, section: str) -> None:
        tokens = self._tokens
        if section == "constraints":
            self._constraint()
        elif section == "bounds":
            self._bound()
        elif section in ("integers", "binaries"):
            column = self._draft.columns[self._draft.column(tokens.expect("name", "a variable").text)]
            column.kind = Kind.BINARY if section == "binaries" or column.kind is Kind.BINARY else Kind.INTEGER
            column.at = tokens.previous.at
        elif section in ("minimize", "maximize"):
            raise tokens.error("a second objective is not supported", tokens.previous)
        else:
            raise tokens.error(
                f"a {section} section is not supported; remove or reformulate it", tokens.previous
            )

    def _label(self) -> str:
        tokens = self._tokens
        if tokens.following.text != ":" or tokens.current.kind not in ("name", "number") or self._section():
            return ""
        name = tokens.take().text
        tokens.take()
        return name

    def _objective(self, sense: Sense) -> None:
        self._draft.sense = sense
        if self._words()[0] == "multi":
            raise self._tokens.error("multi-objectives are not supported")
        self._label()
        if not self._section():
            self._sum(self._draft.objective)

    def _constraint(self) -> None:
        tokens, name = self._tokens, self._label()
        lower: Number = -math.inf
        upper: Number = math.inf
        terms: Terms = {}
        if tokens.current.kind != "relation":
            self._sum(terms, may_be_infinite=True)
        relation = self._relation()
        if terms.keys() == {()} and self._is_range():
            side, terms = terms.get((), 0), {}
            lower, upper = _narrowed(lower, upper, relation, side, is_on_left=True)
            self._sum(terms)
            relation = self._relation() if tokens.current.kind == "relation" else ""
        if relation:
            lower, upper = _narrowed(lower, upper, relation, self._side())
        if tokens.current.kind == "arrow":
            raise tokens.error(
                "an indicator constraint (->) is not supported; multiply by the binary instead"
            )
        if self._continues_line():
            raise tokens.error("the right side must be one number; move variables to the left")
        if not all(map(math.isfinite, terms.values())):
            raise ModelError("inf can only be a whole side of a constraint")
        self._draft.constrain(terms, lower, upper, name)

    def _is_range(self) -> bool:
        """After a constant and a relation: whether variables follow, as in 1 <= x + y <= 4."""
        return not _ONE_SIDE.fullmatch(self._tokens.rest_of_line(self._tokens.previous))

    def _continues_line(self) -> bool:
        """Whether terms without a relation follow on the same line, as in x <= 2 y."""
        rest = self._tokens.rest_of_line(self._tokens.previous)
        return (
            bool(rest.strip()) and len(rest) < 200 and not re.search("[<>=:]", rest) and not self._section()
        )

    def _relation(self) -> str:
        text = self._tokens.expect("relation", "a sign, or <=, >= or =").text
        return "<=" if "<" in text else ">=" if ">" in text else "="

    def _signs(self) -> int:
        sign = 1
        while self._tokens.current.kind == "sign":
            sign = sign if self._tokens.take().text == "+" else -sign
        return sign

    def _side(self) -> Number:
        sign = self._signs()
        if self._words()[0] in _INFINITIES:
            self._tokens.take()
            return sign * math.inf
        return sign * number_from(
            self._tokens.expect("number", "a number").text, self._exact, SOLVER_INFINITY
        )

    def _sum(self, terms: Terms, may_be_infinite: bool = False) -> None:
        tokens = self._tokens
        while True:
            sign = self._signs()
            if may_be_infinite and not terms and self._words()[0] in _INFINITIES:
                terms[()] = sign * self._side()
            elif tokens.current.text == "[":
                self._bracket(terms, sign)
            else:
                monomial, coefficient = self._term(self._any_degree)
                self._draft.add(terms, monomial, sign * coefficient)
            if tokens.current.kind != "sign" and tokens.current.text != "[":
                return

    def _bracket(self, terms: Terms, sign: int) -> None:
        """A divisor counts wherever it stands, and nothing is halved without one."""
        tokens = self._tokens
        inside: list[tuple[int, Monomial, Number]] = []
        tokens.take()
        while not tokens.skip("]"):
            if inside and tokens.current.kind != "sign":
                raise tokens.unexpected("a sign or ']'")
            inside.append((self._signs(), *self._term(True)))
        divisor = (
            number_from(tokens.expect("number", "a divisor").text, self._exact) if tokens.skip("/") else 1
        )
        for own, monomial, coefficient in inside:
            self._draft.add(terms, monomial, divide(sign * own * coefficient, divisor))

    def _term(self, may_multiply: bool) -> tuple[Monomial, Number]:
        tokens = self._tokens
        coefficient: Number = 1
        has_number = tokens.current.kind == "number"
        if has_number:
            coefficient = number_from(tokens.take().text, self._exact)
        factors: list[int] = []
        while True:
            needs_name = tokens.skip("*") or not (has_number or factors)
            is_free = may_multiply or not factors
            if not needs_name and (not is_free or tokens.current.kind != "name" or self._ends_term()):
                break
            name = tokens.expect("name", "a number or a variable")
            if name.text.lower() in (*_INFINITIES, "nan"):
                raise ModelError(f"a coefficient must be a finite number, not {shown(name.text)}")
            factors += [self._draft.column(name.text)] * self._exponent()
            if len(factors) > MAX_DEGREE:
                raise LimitError(f"the degree here is above the limit of {MAX_DEGREE}")
            has_number = True
        return tuple(sorted(factors)), coefficient

    def _ends_term(self) -> bool:
        return self._tokens.following.text == ":" or self._section() is not None

    def _exponent(self) -> int:
        if not self._tokens.skip("^"):
            return 1
        text = self._tokens.expect("number", "a whole exponent of 0 or more").text
        if not (exponent := float(number_from(text, False))).is_integer():
            raise ModelError(f"not a polynomial: the exponent {shown(text)} is not a whole number")
        return min(int(exponent), MAX_DEGREE + 1)

    def _bound(self) -> None:
        tokens = self._tokens
        left = None
        if tokens.current.kind != "name" or self._words()[0] in _INFINITIES:
            left = self._side(), self._relation()
        name = tokens.expect("name", "a variable")
        column = self._draft.columns[self._draft.column(name.text)]
        column.at = name.at
        if left is not None:
            column.lower, column.upper = _narrowed(
                column.lower, column.upper, left[1], left[0], is_on_left=True
            )
        if left is None and tokens.skip("free"):
            column.lower, column.upper = -math.inf, math.inf
        elif left is None or tokens.current.kind == "relation":
            column.lower, column.upper = _narrowed(column.lower, column.upper, self._relation(), self._side())


def _narrowed(
    lower: Number, upper: Number, relation: str, side: Number, is_on_left: bool = False
) -> tuple[Number, Number]:
    if relation == "=":
        return side, side
    return (lower, side) if (relation == "<=") != is_on_left else (side, upper)
