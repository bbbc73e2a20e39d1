"""Reads scalar GAMS, as GAMS Convert writes it."""

from __future__ import annotations

import math
import re

from polyrelax.formats.reading import Draft, Request, Terms, located, number_from, shown
from polyrelax.formats.tokens import END, NUMBER_PATTERN, Token, Tokens
from polyrelax.model.errors import LimitError, ModelError, Place
from polyrelax.model.limits import MAX_MAGNITUDE, MAX_NESTING
from polyrelax.model.polynomial import Number
from polyrelax.model.problem import Kind, Problem, Sense
from polyrelax.parse import algebra, arithmetic
from polyrelax.parse.algebra import Scalar
from polyrelax.parse.budget import Budget

_TOKEN = re.compile(
    r"(?:^\*[^\n]*+|[\s\u200b])*+(?:"
    rf"(?P<relation>=[A-Za-z]=)|(?P<number>{NUMBER_PATTERN})|(?P<name>%?[^\W\d]\w*+%?)"
    r"""|(?P<text>"[^"\n]*+"|'[^'\n]*+')|(?P<symbol>\.\.|\*\*|.)|\Z)""",
    re.MULTILINE,
)
# Dollar lines that change the listing, or that GAMS Convert writes to let a user hook in.
_HARMLESS = re.compile(
    r"(?i)\$\s*(?:title|stitle|label|set|setglobal|eject|hidden|(?:on|off)(?:listing|digit|sym\w+|uel\w+|upper|empty)"
    r"|if\s+set\s+\w+\s+\$goto|if\s+not\s+set\s+\w+\s+\$set|if\s+not\s+'%gams\.u\d%'\s*==\s*''\s+\$include)\b"
)
_DOMAINS: dict[str, tuple[Number, Number, Kind]] = {
    "free": (-math.inf, math.inf, Kind.REAL),
    "positive": (0, math.inf, Kind.REAL),
    "nonnegative": (0, math.inf, Kind.REAL),
    "negative": (-math.inf, 0, Kind.REAL),
    "binary": (0, 1, Kind.BINARY),
    "integer": (0, 100, Kind.INTEGER),
}
_SIDES = {"=e=": (0, 0), "=l=": (-math.inf, 0), "=g=": (0, math.inf), "=n=": (-math.inf, math.inf)}
# These steer a solver, and do not change the problem.
_HINTS = ("m", "prior", "scale", "stage")


def read_gams(text: str, request: Request) -> Problem:
    return _Reader(_without_dollar_lines(text, request.source), request).read()


def _without_dollar_lines(text: str, source: str) -> str:
    lines, in_comment = text.split("\n"), False
    for number, line in enumerate(lines):
        word = line.strip().lower()
        if in_comment or word.startswith("$ontext"):
            in_comment, lines[number] = not word.startswith("$offtext"), ""
        elif word.startswith("$"):
            if not _HARMLESS.match(word):
                message = f"the directive {shown(line.split()[0])} is not supported; run GAMS Convert first"
                raise ModelError(message, Place(source, number + 1, 1, line))
            lines[number] = ""
    return "\n".join(lines)


class _Reader:
    def __init__(self, text: str, request: Request) -> None:
        self._tokens = Tokens(text, request.source, _TOKEN)
        self._draft, self._budget = Draft(-math.inf), Budget()
        self._declared: dict[str, Token] = {}
        self._defined: dict[str, tuple[Terms, str]] = {}
        self._models: dict[str, list[str]] = {}
        self._is_solved = False
        self._depth = 0

    def read(self) -> Problem:
        tokens = self._tokens
        try:
            while tokens.current.kind != END:
                if not tokens.skip(";"):
                    self._statement()
                    if tokens.current.kind != END:
                        tokens.require(";")
        except OverflowError:
            raise located(arithmetic.overflow(), tokens.place(tokens.previous.at)) from None
        except ModelError as error:
            raise located(error, tokens.place(tokens.previous.at)) from None
        if not self._is_solved:
            raise tokens.unexpected("a Solve statement")
        return self._draft.finish(tokens.place)

    def _statement(self) -> None:
        tokens = self._tokens
        first = tokens.expect("name", "a statement")
        word = first.text.lower()
        if word in ("option", "options", "display") or (word in self._models and tokens.current.text == "."):
            while tokens.current.text != ";" and tokens.current.kind != END:
                tokens.take()
        elif self._is_solved:
            raise ModelError("a statement after Solve is not supported; keep one model in a file")
        elif tokens.skip(".."):
            self._equation(first)
        elif tokens.skip("."):
            self._attribute(first)
        elif word in ("variable", "variables"):
            self._variables(None)
        elif word in _DOMAINS and (tokens.skip("variable") or tokens.skip("variables")):
            self._variables(word)
        elif word in ("equation", "equations"):
            self._declared.update((name.text.lower(), name) for name in self._names())
        elif word in ("model", "models"):
            self._model()
        elif word == "solve":
            self._solve()
        else:
            raise ModelError(
                f"{shown(first.text)} is not supported: only scalar GAMS is read; run GAMS Convert"
            )

    def _names(self, until: str = ";") -> list[Token]:
        tokens, names = self._tokens, []
        while tokens.current.text != until:
            if tokens.current.text == "(":
                raise tokens.error("an indexed symbol is not supported: only scalar GAMS is read")
            names.append(tokens.expect("name", f"a name or '{until}'"))
            if tokens.current.kind == "text":
                tokens.take()
            tokens.skip(",")
        return names

    def _variables(self, domain: str | None) -> None:
        for name in self._names():
            column = self._draft.columns[self._draft.column(name.text, name.text.lower())]
            if domain:
                column.lower, column.upper, column.kind = _DOMAINS[domain]

    def _variable(self, name: Token) -> int:
        if name.text.lower() not in self._draft.index_of:
            raise self._tokens.error(f"unknown variable {shown(name.text)}; declare it under Variables", name)
        return self._draft.index_of[name.text.lower()]

    def _equation(self, name: Token) -> None:
        key = name.text.lower()
        if key not in self._declared or key in self._defined:
            state = "defined twice" if key in self._defined else "not declared under Equations"
            raise self._tokens.error(f"the equation {shown(name.text)} is {state}", name)
        terms = dict(algebra.as_terms(self._sum()))
        relation = self._tokens.expect("relation", "an operator, or =E=, =L= or =G=")
        if relation.text.lower() not in _SIDES:
            raise ModelError(f"the relation {relation.text} is not supported")
        algebra.add_into(terms, self._sum(), True, self._budget)
        checked: Terms = {}
        for monomial, coefficient in terms.items():
            self._draft.add(checked, monomial, coefficient)
        self._defined[key] = checked, relation.text.lower()

    def _attribute(self, name: Token) -> None:
        tokens = self._tokens
        attribute = tokens.expect("name", "an attribute such as lo or up").text.lower()
        if attribute not in ("lo", "up", "fx", "l", *_HINTS):
            raise ModelError(f"the attribute {shown(attribute)} is not supported")
        tokens.require("=")
        if isinstance(value := self._sum(), dict):
            raise ModelError("an attribute must be a constant")
        if attribute in _HINTS or (attribute == "l" and name.text.lower() in self._declared):
            return
        if MAX_MAGNITUDE < abs(float(value)) < math.inf:
            raise arithmetic.overflow()
        column = self._draft.columns[index := self._variable(name)]
        column.at = name.at
        if attribute == "l":
            self._draft.start[index] = float(arithmetic.finite(value))
        column.lower = value if attribute in ("lo", "fx") else column.lower
        column.upper = value if attribute in ("up", "fx") else column.upper

    def _model(self) -> None:
        tokens = self._tokens
        name = tokens.expect("name", "the model's name").text.lower()
        if tokens.current.kind == "text":
            tokens.take()
        tokens.require("/")
        members = [member.text.lower() for member in self._names("/")]
        tokens.take()
        self._models[name] = list(self._declared) if members == ["all"] else members

    def _solve(self) -> None:
        tokens = self._tokens
        if (model := tokens.expect("name", "the model's name").text.lower()) not in self._models:
            raise ModelError(f"unknown model {shown(model)}; declare it with 'Model m / all /'")
        while tokens.current.text != ";" and tokens.current.kind != END:
            word = tokens.expect("name", "'using', 'minimizing' or 'maximizing'").text.lower()
            argument = tokens.expect("name", "a model type or a variable")
            if word in ("min", "max", "minimizing", "maximizing", "minimising", "maximising"):
                self._draft.sense = Sense.MINIMIZE if word.startswith("min") else Sense.MAXIMIZE
                self._draft.objective = {(self._variable(argument),): 1}
            elif word != "using" or argument.text.lower() in ("mcp", "mpec", "emp"):
                raise ModelError(f"{shown(f'{word} {argument.text}')} is not supported")
        if tokens.current.kind == END and not self._draft.objective:
            raise tokens.unexpected("'minimizing' or 'maximizing'")
        for key in self._models[model]:
            if key not in self._defined:
                raise ModelError(f"the equation {shown(key)} of this model has no definition")
            terms, relation = self._defined[key]
            self._draft.constrain(terms, *_SIDES[relation], self._declared[key].text)
        self._is_solved = True

    def _sum(self) -> Scalar:
        tokens = self._tokens
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise LimitError(f"brackets are nested more than {MAX_NESTING} deep")
        parts = [self._product()]
        while tokens.current.text in ("+", "-"):
            parts.append(self._product())
        self._depth -= 1
        if len(parts) == 1:
            return parts[0]
        total: Terms = {}
        for part in parts:
            algebra.add_into(total, part, False, self._budget)
        return algebra.simplified(total)

    def _product(self) -> Scalar:
        tokens, factors = self._tokens, [self._power()]
        while tokens.current.text in ("*", "/"):
            divides, factor = tokens.take().text == "/", self._power()
            if divides and isinstance(factor, dict):
                raise ModelError("not a polynomial: the divisor contains a variable")
            factors.append(
                arithmetic.divide(1, factor) if divides and not isinstance(factor, dict) else factor
            )
        return factors[0] if len(factors) == 1 else algebra.product(factors, self._budget)

    def _power(self) -> Scalar:
        tokens, is_negative = self._tokens, False
        while tokens.current.text in ("+", "-"):
            is_negative ^= tokens.take().text == "-"
        value = self._atom()
        while tokens.skip("**"):
            value = self._raised(value, self._atom())
        return algebra.negated(value, self._budget) if is_negative else value

    def _raised(self, base: Scalar, exponent: Scalar) -> Scalar:
        if isinstance(exponent, dict):
            raise ModelError("not a polynomial: the exponent contains a variable")
        if not isinstance(base, dict):
            return arithmetic.raise_to(arithmetic.finite(base), arithmetic.finite(exponent))
        if (count := arithmetic.whole(exponent)) is None or count < 0:
            raise ModelError(f"not a polynomial: a variable has the exponent {arithmetic.shown(exponent)}")
        return algebra.power(base, count, self._budget)

    def _atom(self) -> Scalar:
        tokens = self._tokens
        if tokens.current.kind == "number":
            return number_from(tokens.take().text, True)
        if tokens.skip("("):
            value = self._sum()
            tokens.require(")")
            return value
        name = tokens.expect("name", "a number, a variable or '('")
        if tokens.skip("("):
            return self._call(name)
        return math.inf if name.text.lower() == "inf" else {(self._variable(name),): 1}

    def _call(self, name: Token) -> Scalar:
        tokens, word = self._tokens, name.text.lower()
        if word not in ("sqr", "power", "rpower", "vcpower", *arithmetic.FUNCTIONS):
            raise tokens.error(f"the function {shown(name.text)} is not supported", name)
        value = self._sum()
        if word == "sqr":
            value = self._raised(value, 2)
        elif word.endswith("power"):
            tokens.require(",")
            value = self._raised(value, self._sum())
        elif isinstance(value, dict):
            raise tokens.error(f"not a polynomial: {word} of a variable is not supported", name)
        else:
            value = arithmetic.FUNCTIONS[word](arithmetic.finite(value))
        tokens.require(")")
        return value
