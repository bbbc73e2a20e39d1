"""Reads the LP format, and PIP, which has the same sections with monomials of any degree."""

from __future__ import annotations

import math
import re

from polyrelax.formats.general import GeneralConstraints, add_ordered_set
from polyrelax.formats.lp.headings import LISTS, RESERVED, SENSES, Headings
from polyrelax.formats.lp.tokens import END, PLAIN_TERM, Token, Tokens, is_by_gurobi, is_plain_name
from polyrelax.formats.reading import NUMBER_PATTERN, Draft, Request, Terms, half, number_from, shown
from polyrelax.model.errors import LimitError, ModelError
from polyrelax.model.limits import MAX_DEGREE
from polyrelax.model.polynomial import Monomial, Number
from polyrelax.model.problem import Kind, Problem, Sense
from polyrelax.parse.arithmetic import divide, is_infinite, whole
from polyrelax.parse.source import Source, located

_INFINITIES = ("inf", "infinity")
_MULTI_OBJECTIVE = re.compile(r"(?i)\s*multi-objective")
_NEXT_SET = re.compile(r"(?i)\s*:\s*(:|s[12]\s*::)")
_ONE_SIDE = re.compile(rf"(?i)[-+\s]*+(?:{NUMBER_PATTERN}|inf|infinity)?\s*")


def read_lp(text: str, request: Request) -> Problem:
    return _Reader(text, request, any_degree=False).read()


def read_pip(text: str, request: Request) -> Problem:
    return _Reader(text, request, any_degree=True).read()


class _Reader:
    def __init__(self, text: str, request: Request, any_degree: bool) -> None:
        self._is_by_gurobi, self._source = is_by_gurobi(text), Source(request.source, text)
        self._tokens = Tokens(self._source, by_blanks=self._is_by_gurobi)
        self._any_degree = any_degree
        self._draft = Draft(may_cross=True)
        # The variables that have a line under Bounds, and those under a heading such as Integers.
        self._bounded: set[int] = set()
        self._integers: list[int] = []
        self._headings = Headings(self._tokens, self._draft.index_of)
        self._section = self._headings.opening

    def read(self) -> Problem:
        tokens = self._tokens
        try:
            if self._section() not in SENSES:
                raise tokens.unexpected("'Minimize' or 'Maximize'")
            self._objective(Sense(self._headings.enter()))
            while (section := self._headings.enter()) != "end":
                while not self._section():
                    self._statement(section)
            if tokens.current.kind != END:
                raise tokens.unexpected("nothing after 'End'")
        except (ModelError, OverflowError) as error:
            raise located(error, tokens.place(tokens.previous.at)) from None
        if bare := [index for index in self._integers if index not in self._bounded]:
            self._disagreement(
                "integers",
                f"{shown(self._draft.columns[bare[0]].name)} is listed under Integers without bounds, and is "
                "read as 0 or more, as in Gurobi; CPLEX reads it as 0 or 1. Generals is the same to both.",
            )
        return self._draft.finish(tokens.place)

    def _disagreement(self, topic: str, text: str) -> None:
        """Between Gurobi and CPLEX, neither of which reads PIP."""
        if not self._any_degree:
            self._draft.remark(topic, text)

    def _is_infinity(self) -> bool:
        return self._tokens.current.text.lower() in _INFINITIES

    def _variable(self, what: str = "a variable") -> int:
        tokens, draft = self._tokens, self._draft
        name = tokens.expect("name", what)
        if tokens.current.text == "[" and tokens.current.at == name.at + len(name.text):
            raise ModelError(
                f"ambiguous: is the bracket after {shown(name.text)} part of its name? Rename it"
            )
        if name.text not in draft.index_of:
            # In Shift JIS, Big5 and GBK, the second byte of a letter may be that of a backslash.
            if not name.text[-1].isascii() and self._source.text.startswith("\\", name.at + len(name.text)):
                raise ModelError("ambiguous: put a space before this comment, or save the file as UTF-8")
            if self._is_by_gurobi and not is_plain_name(name.text):
                draft.remark("name", f"Gurobi wrote this file, so {shown(name.text)} is read as one name.")
        return draft.column(name.text)

    def _statement(self, section: str) -> None:
        tokens = self._tokens
        if section == "constraints":
            self._constraint()
        elif section == "bounds":
            self._bound()
        elif section in LISTS:
            column = self._draft.columns[index := self._variable()]
            if self._headings.spelling.startswith("int") and column.kind is not Kind.BINARY:
                self._integers.append(index)
            column.kind = Kind.BINARY if section == "binaries" or column.kind is Kind.BINARY else Kind.INTEGER
            column.at = tokens.previous.at
        elif section == "semi-continuous":
            self._draft.columns[self._variable()].is_semicontinuous = True
        elif section == "SOS":
            self._ordered_set()
        elif section == "general constraint":
            self._general()
        elif section.startswith("nonlinear"):
            self._nonlinear(section.endswith("constraint"))
        elif section in SENSES:
            raise tokens.error("a second objective is not supported", tokens.previous)
        else:
            raise tokens.error(
                f"a {section} section is not supported; remove or reformulate it", tokens.previous
            )

    def _ordered_set(self) -> None:
        tokens = self._tokens
        name = "" if tokens.rest_of_line(tokens.current).lstrip().startswith("::") else self._label()
        if tokens.current.text.upper() not in ("S1", "S2"):
            raise tokens.unexpected("S1 :: or S2 ::")
        order, members = int(tokens.take().text[1]), []
        tokens.require(":")
        tokens.require(":")
        while tokens.following.text == ":" and not _NEXT_SET.match(tokens.rest_of_line(tokens.current)):
            index = self._variable()
            tokens.take()
            members.append((self._side(), index))
        if not members:
            while tokens.current.kind == "name" and tokens.following.text != ":" and not self._section():
                members.append((len(members), self._variable()))
        add_ordered_set(self._draft, order, members, name)

    def _nonlinear(self, is_row: bool) -> None:
        tokens, name, nodes = self._tokens, self._label(), list[str]()
        self._draft.operations.at = tokens.current.at
        while tokens.skip("("):
            for closing in ",,)":
                sign = tokens.take().text if tokens.current.kind == "sign" else ""
                nodes.append(sign + tokens.take().text)
                tokens.require(closing)
        sides = _narrowed(-math.inf, math.inf, self._relation(), self._side()) if is_row else None
        GeneralConstraints(self._draft).add_tree(name, nodes, sides)

    def _general(self) -> None:
        """It goes on while a bracket is open, and onto a line that starts with one."""
        tokens, name = self._tokens, self._label()
        first, depth = tokens.current, 0
        while tokens.current.kind != END and (
            tokens.current is first or depth > 0 or tokens.current.text[0] == "(" or not tokens.opens_line()
        ):
            text = tokens.take().text
            depth += text.count("(") - text.count(")")
        self._draft.operations.at = first.at
        try:
            if depth:
                raise ModelError("the brackets of this general constraint do not match")
            text = re.sub(r"\\.*", "", tokens.text_since(first))
            GeneralConstraints(self._draft).add_from_lp(name, text)
        except ModelError as error:
            raise located(error, tokens.place(first.at)) from None

    def _label(self) -> str:
        tokens = self._tokens
        if tokens.following.text != ":" or tokens.current.kind not in ("name", "number") or self._section():
            return ""
        name = tokens.take().text
        tokens.take()
        return name

    def _objective(self, sense: Sense) -> None:
        self._draft.sense = sense
        if _MULTI_OBJECTIVE.match(self._tokens.rest_of_line(self._tokens.previous)):
            raise self._tokens.error("multi-objectives are not supported")
        self._label()
        if not self._section():
            self._sum(self._draft.objective)
        if self._draft.objective.get(()):
            text = "The number in the objective is a constant, as in CPLEX; Gurobi takes it for a variable."
            self._disagreement("constant", text)

    def _constraint(self) -> None:
        tokens, draft, name = self._tokens, self._draft, self._label()
        terms, lower, upper = self._row()
        if tokens.current.kind == "arrow":
            indices = [index for monomial in terms for index in monomial]
            if len(indices) != 1 or terms != {tuple(indices): 1} or lower != upper:
                raise tokens.error("a condition gives a binary a value, as in b = 1 -> x <= 2")
            draft.conditions[len(draft.constraints)] = indices[0], lower, tokens.take().at
            terms, lower, upper = self._row()
        if (
            re.match(r"\s*<?-[>\s]|\s*<-", tokens.rest_of_line(tokens.previous))
            and tokens.current.kind != "sign"
        ):
            raise tokens.error("an indicator constraint has one arrow, which is ->")
        if self._continues_line():
            raise tokens.error("the right side must be one number; move variables to the left")
        if is_infinite(constant := terms.get((), 0)):
            raise ModelError("inf can only be a whole side of a constraint")
        if constant and len(terms) > 1:
            self._disagreement(
                "row constant",
                "A number among the terms of a row is a constant; Gurobi takes it for a variable, "
                "and CPLEX refuses it.",
            )
        draft.constrain(terms, lower, upper, name)

    def _row(self) -> tuple[Terms, Number, Number]:
        tokens = self._tokens
        lower: Number = -math.inf
        upper: Number = math.inf
        terms: Terms = {}
        if tokens.current.kind != "relation":
            self._sum(terms, may_be_side=True)
        relation = self._relation()
        if terms.keys() == {()} and self._is_range():
            side, terms = terms.get((), 0), {}
            lower, upper = _narrowed(lower, upper, relation, side, is_on_left=True)
            self._sum(terms)
            relation = self._relation() if tokens.current.kind == "relation" else ""
        if relation:
            lower, upper = _narrowed(lower, upper, relation, self._side())
        return terms, lower, upper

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
        if self._is_infinity():
            self._tokens.take()
            return sign * math.inf
        side = self._draft.side(self._tokens.expect("number", "a number").text)
        return side if sign > 0 else -side

    def _sum(self, terms: Terms, may_be_side: bool = False) -> None:
        tokens = self._tokens
        while True:
            if self._plain_terms(terms) and tokens.current.kind != "sign" and tokens.current.text != "[":
                return
            sign = self._signs()
            is_lone_number = tokens.current.kind == "number" and tokens.following.kind == "relation"
            if (
                may_be_side
                and not terms
                and (self._is_infinity() or (is_lone_number and not self._is_by_gurobi))
            ):
                terms[()] = sign * self._side()
            elif tokens.current.text == "[":
                self._bracket(terms, sign)
            else:
                monomial, coefficient = self._term(self._any_degree)
                self._draft.add(terms, monomial, coefficient if sign > 0 else -coefficient)
            if tokens.current.kind != "sign" and tokens.current.text != "[":
                return

    def _plain_terms(self, terms: Terms) -> bool:
        """Takes a run of terms such as `- 2.5 x`, the bulk of a large file, without making tokens."""
        tokens, draft = self._tokens, self._draft
        if tokens.current.kind != "sign":
            return False
        last = None
        for match in tokens.matches_ahead(PLAIN_TERM):
            sign, size, name = match.groups()
            if name.lower() in RESERVED:
                break
            try:
                coefficient = number_from(sign + size if sign == "-" else size) if size else int(f"{sign}1")
                draft.put(terms, (draft.column(name),), coefficient)
            except ModelError as error:
                raise located(error, tokens.place(match.start(2 if size else 3))) from None
            last = match
        if last is not None:
            tokens.resume_after(Token("name", last[3], last.start(3)))
        return last is not None

    def _bracket(self, terms: Terms, sign: int) -> None:
        """A divisor counts wherever it stands, and nothing is halved without one."""
        tokens = self._tokens
        inside: list[tuple[int, Monomial, Number]] = []
        tokens.take()
        while not tokens.skip("]"):
            if inside and tokens.current.kind != "sign":
                raise tokens.unexpected("a sign or ']'")
            inside.append((self._signs(), *self._term(True)))
        divisor: Number = 1
        if tokens.skip("/"):
            divisor = number_from(tokens.expect("number", "a divisor").text)
        elif terms is self._draft.objective and inside:
            self._disagreement(
                "bracket",
                "The objective has a bracket without '/ 2', which is not halved, as in Gurobi; "
                "CPLEX halves it.",
            )
        for own, monomial, coefficient in inside:
            value = coefficient if sign == own else -coefficient
            if type(divisor) is int and divisor in (1, 2) and type(value) is not float:
                self._draft.add(terms, monomial, value if divisor == 1 else half(value))
            else:
                self._draft.add(terms, monomial, divide(value, divisor))

    def _term(self, may_multiply: bool) -> tuple[Monomial, Number]:
        tokens = self._tokens
        coefficient: Number = 1
        has_number = tokens.current.kind == "number"
        if has_number:
            coefficient = number_from(tokens.take().text)
        factors: list[int] = []
        while True:
            needs_name = tokens.skip("*") or not (has_number or factors)
            is_free = may_multiply or not factors
            if not needs_name and (
                not is_free or tokens.current.kind != "name" or not self._headings.is_factor()
            ):
                break
            if self._is_infinity() or tokens.current.text.lower() == "nan":
                raise tokens.error(f"a coefficient must be a finite number, not {shown(tokens.current.text)}")
            factors += [self._variable("a number or a variable")] * self._exponent()
            if len(factors) > MAX_DEGREE:
                raise LimitError(f"the degree here is above the limit of {MAX_DEGREE}")
            has_number = True
        if self._is_by_gurobi and not factors:
            raise ModelError(
                f"ambiguous: Gurobi wrote this file, and would take {shown(tokens.previous.text)} for a "
                "variable; rename the variable, or if it is a number, delete the comments at the top"
            )
        return tuple(sorted(factors)), coefficient

    def _exponent(self) -> int:
        if not self._tokens.skip("^"):
            return 1
        text = self._tokens.expect("number", "a whole exponent of 0 or more").text
        if (exponent := whole(number_from(text))) is None:
            raise ModelError(f"not a polynomial: the exponent {shown(text)} is not a whole number")
        return min(exponent, MAX_DEGREE + 1)

    def _bound(self) -> None:
        tokens = self._tokens
        left = None
        if tokens.current.kind != "name" or self._is_infinity():
            left = self._side(), self._relation()
        column = self._draft.columns[index := self._variable()]
        column.at = tokens.previous.at
        self._bounded.add(index)
        if left is not None:
            column.lower, column.upper = _narrowed(
                column.lower, column.upper, left[1], left[0], is_on_left=True
            )
        if left is None and tokens.skip("free"):
            if not is_infinite(column.upper):
                text = f"'free' lifts the upper bound of {shown(column.name)}, as in CPLEX; Gurobi keeps it."
                self._disagreement("free", text)
            column.lower, column.upper = -math.inf, math.inf
        elif left is None or tokens.current.kind == "relation":
            column.lower, column.upper = _narrowed(column.lower, column.upper, self._relation(), self._side())


def _narrowed(
    lower: Number, upper: Number, relation: str, side: Number, is_on_left: bool = False
) -> tuple[Number, Number]:
    if relation == "=":
        return side, side
    return (lower, side) if (relation == "<=") != is_on_left else (side, upper)
