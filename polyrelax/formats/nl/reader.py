"""Reads AMPL's .nl format, as in D. M. Gay, "Writing .nl Files"."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence

from polyrelax.formats.files import read_text
from polyrelax.formats.general import add_ordered_set
from polyrelax.formats.nl.casadi import in_standard_order
from polyrelax.formats.nl.streams import HEADER_LINES, BinaryStream, Header, TextStream, read_header
from polyrelax.formats.reading import Draft, Request, shown
from polyrelax.model.algebraic.ranges import Range
from polyrelax.model.errors import ModelError, Place
from polyrelax.model.limits import MAX_MAGNITUDE, MAX_TERMS
from polyrelax.model.polynomial import Number, exact_end, is_infinite
from polyrelax.model.problem import Problem, Sense
from polyrelax.parse import algebra
from polyrelax.parse.algebra import Scalar
from polyrelax.parse.logic import RELATIONS, Logic
from polyrelax.parse.source import located

# Each operator's name, and its number of operands; 0 says that a count follows.
_OPERATORS = {0: ("sum", 2), 1: ("minus", 2), 2: ("product", 2), 3: ("quotient", 2), 5: ("power", 2)}
_OPERATORS |= {6: ("less", 2), 11: ("min", 0), 12: ("max", 0), 15: ("abs", 1), 16: ("negate", 1)}
_OPERATORS |= {39: ("sqrt", 1), 54: ("sum", 0), 76: ("power", 2), 77: ("square", 1), 78: ("power", 2)}
_OF_CONSTANTS = {13: "floor", 14: "ceil", 38: "tan", 41: "sin", 42: "log10", 43: "log", 44: "exp", 46: "cos"}
_OF_CONSTANTS |= {49: "atan", 51: "asin", 53: "acos"}
_OPERATORS |= {code: (name, 1) for code, name in _OF_CONSTANTS.items()}
_OPERATORS |= {code: (name, 2) for code, name in zip((22, 23, 24, 28, 29, 30), RELATIONS, strict=True)}
_OPERATORS |= {20: ("or", 2), 21: ("and", 2), 34: ("not", 1), 35: ("if", 3)}
_OPERATORS |= {59: ("count", 0), 70: ("and", 0), 71: ("or", 0), 72: ("if", 3), 73: ("iff", 2)}
# These evaluate only some of their operands, so the domains of those do not bind.
_LAZY = ("if", "and", "or")
_REFUSED = {4: "mod", 37: "tanh", 40: "sinh", 45: "cosh", 47: "atanh", 48: "atan2", 50: "asinh"}
_REFUSED |= {
    52: "acosh",
    55: "div",
    56: "precision",
    57: "round",
    58: "trunc",
    64: "piecewise-linear",
}


def read_nl(text: str, request: Request) -> Problem:
    if request.data is None:
        header = read_header(lines := text.split("\n"), request.source, len(text))
        if text.startswith("b"):
            raise ModelError("a binary .nl file must be read from its path", Place(request.source, 1))
        lines = in_standard_order(lines, header)
        return _read(header, lambda: TextStream(lines, request), request)
    *first, body = request.data.split(b"\n", HEADER_LINES)
    header = read_header([*(line.decode("latin-1") for line in first), ""], request.source, len(request.data))
    data, start = request.data, len(request.data) - len(body)
    return _read(header, lambda: BinaryStream(data, start, request, header.is_big_endian), request)


def _read(header: Header, opened: Callable[[], TextStream | BinaryStream], request: Request) -> Problem:
    """Bounds come after the expressions, so a file in which they could spare a guard is read again."""
    reader = _Reader(header, opened(), request)
    reader.read()
    if reader.logic.has_guards:
        reader = _Reader(header, opened(), request, reader.bounds())
        reader.read()
    return reader.draft.finish(reader.stream.place)


def _names(request: Request, extension: str, count: int) -> list[str]:
    """From the file beside the model, if there is one."""
    if not (request.stem and count and (path := request.folder / f"{request.stem}{extension}").is_file()):
        return []
    request.tables.append(str(path))
    names = [line.strip() for line in read_text(path).strip().split("\n")]
    is_long = extension == ".col" and len(names) > count
    if len(set(names[:count]) - {""}) < count or is_long:
        raise ModelError(
            f"expected {count:,} different names, one a line; correct or remove it", Place(str(path))
        )
    return names[:count]


class _Reader:
    """Rows count the constraints, and then the objectives."""

    def __init__(
        self,
        header: Header,
        stream: TextStream | BinaryStream,
        request: Request,
        bounds: Sequence[Range] = (),
    ) -> None:
        self._header, self.stream, self.draft = header, stream, Draft(-math.inf, may_cross=True)
        self.logic = Logic(self.draft.operations, bounds)
        self._operations, self._budget = self.draft.operations, self.draft.operations.budget
        names = _names(request, ".col", header.variables) or [f"x{k + 1}" for k in range(header.variables)]
        for name, kind in zip(names, header.kinds, strict=True):
            self.draft.columns[self.draft.column(name)].kind = kind
        self._row_names = _names(request, ".row", header.constraints) or [""] * header.constraints
        self._defined: dict[int, Scalar] = {}
        self._nonlinear: dict[int, Scalar] = {}
        self._linear: dict[int, Scalar] = {}
        self._places: dict[int, int] = {}
        self._entries = [0, 0]
        self._sides: list[tuple[Number, Number]] = []
        # For a row that complements a variable: which of its bounds count, and its number.
        self._complements: dict[int, tuple[int, int]] = {}
        self._seen: set[str] = set()
        self._suffixes: dict[str, dict[int, Number]] = defaultdict(dict)

    def read(self) -> None:
        stream = self.stream
        try:
            while letter := stream.letter():
                self._segment(letter)
            self._require_whole()
            self._assemble()
        except (ModelError, OverflowError) as error:
            raise located(error, stream.place(stream.at)) from None

    def bounds(self) -> list[Range]:
        ends = ((exact_end(column.lower), exact_end(column.upper)) for column in self.draft.columns)
        return [Range(*pair) if pair[0] <= pair[1] else Range(-math.inf, math.inf) for pair in ends]

    def _below(self, limit: int, what: str) -> int:
        if not 0 <= (number := self.stream.whole()) < limit:
            raise ModelError(f"{what} is {number:,}, but by the header it must be from 0 to {limit - 1:,}")
        return number

    def _segment(self, letter: str) -> None:
        header, stream, draft = self._header, self.stream, self.draft
        if letter in "COJG":
            self._row_segment(letter)
        elif letter == "V":
            index = self._below(header.variables + header.definitions, "the defined variable")
            if index < header.variables or index in self._defined:
                raise ModelError(f"the variable {index} cannot be defined here")
            count, _ = self._below(MAX_TERMS, "the count"), stream.whole()
            self._operations.is_binding = False
            self._defined[index] = algebra.total([self._sum(count), self._expression()], self._budget)
        elif letter in "rb" and letter not in self._seen:
            if letter == "r":
                self._sides = [self._interval(row) for row in range(header.constraints)]
            for column in draft.columns if letter == "b" else ():
                (column.lower, column.upper), column.at = self._interval(), stream.at
        elif letter == "x":
            draft.start |= {
                k: float(value) for k, value in self._pairs(header.variables, stream.number).items()
            }
        elif letter == "d":
            self._pairs(header.constraints, stream.number)
        elif letter == "k":
            for _ in range(self._below(header.variables, "the count")):
                stream.record()
                stream.whole()
        elif letter == "S":
            kind, count, name = stream.whole(), self._below(MAX_TERMS, "the count"), stream.word()
            limit = (header.variables, header.constraints, header.objectives, 1)[kind & 3]
            values = self._pairs(
                limit, (lambda: stream.number(MAX_MAGNITUDE)) if kind & 4 else stream.whole, count
            )
            self._suffixes[name if kind & 3 == 0 else ""] = values
        elif letter == "F":
            _, _, _, name = stream.whole(), stream.whole(), stream.whole(), stream.word()
            raise ModelError(
                f"not a polynomial, quotient or root: the imported function {shown(name)} is not supported"
            )
        else:
            raise ModelError(
                f"unexpected {shown(letter)} at the start of a segment; are the counts above right?"
            )
        self._seen.add(letter)

    def _row_segment(self, letter: str) -> None:
        header, is_objective = self._header, letter in "OG"
        number = self._below(header.objectives if is_objective else header.constraints, "the row")
        row = number + header.constraints * is_objective
        known = self._linear if letter in "JG" else self._nonlinear
        if row in known:
            raise ModelError(f"the segment {letter}{number} occurs twice")
        self._places.setdefault(row, self.stream.at)
        if letter in "JG":
            self._entries[is_objective] += (count := self._below(header.variables + 1, "the count"))
            known[row] = self._sum(count)
            return
        if is_objective and self._below(2, "the sense") and not number:
            self.draft.sense = Sense.MAXIMIZE
        self._operations.is_binding = row <= header.constraints
        known[row] = self._expression()

    def _pairs(self, limit: int, read: Callable[[], Number], count: int | None = None) -> dict[int, Number]:
        pairs = {}
        for _ in range(self._below(limit + 1, "the count") if count is None else count):
            self.stream.record()
            index = self._below(limit, "the index")
            pairs[index] = read()
        return pairs

    def _interval(self, row: int | None = None) -> tuple[Number, Number]:
        kind = self.stream.letter()
        if kind == "5" and row is not None:
            ends, variable = self._below(4, "the kind of complementarity"), self.stream.whole()
            if not 1 <= variable <= self._header.variables:
                raise ModelError(f"there is no variable {variable} to complement; these count from 1")
            self._complements[row] = ends, variable - 1
            return 0, 0
        if not kind or kind not in "01234":
            raise ModelError("expected a kind of bound, from 0 to 4; the file may be truncated")
        lower = self.stream.number(MAX_MAGNITUDE) if kind in "024" else -math.inf
        upper = self.stream.number(MAX_MAGNITUDE) if kind in "01" else math.inf
        return lower, lower if kind == "4" else upper

    def _variable(self, index: int) -> Scalar:
        if 0 <= index < self._header.variables:
            return {(index,): 1}
        if index not in self._defined:
            raise ModelError(f"there is no variable {index}, or it has not been defined yet")
        return self._defined[index]

    def _sum(self, count: int) -> Scalar:
        entries, size = [self.stream.entry() for _ in range(count)], self._header.variables
        terms: algebra.Terms = {(index,): number for index, number in entries if 0 <= index < size}
        if len(terms) == count:
            return algebra.simplified(terms)
        products = (
            algebra.product([self._variable(index), number], self._budget) for index, number in entries
        )
        return algebra.total(products, self._budget)

    def _expression(self) -> Scalar:
        """Without recursion, since a writer may nest a long sum as deep as it is long."""
        stream, is_binding, lazy = self.stream, self._operations.is_binding, 0
        open_nodes: list[tuple[str, int, list[Scalar], int]] = []
        while True:
            if (letter := stream.letter()) == "o":
                name, count = self._operator()
                lazy += name in _LAZY
                if name == "sum" and open_nodes and open_nodes[-1][0] == name:
                    _, needed, operands, at = open_nodes.pop()
                    open_nodes.append((name, needed + count - 1, operands, at))
                else:
                    open_nodes.append((name, count, [], stream.at))
                continue
            if not letter or letter not in "nvsl":
                found = shown(letter) if letter else "the end of the file, which may be truncated"
                raise ModelError(f"expected an operator, a number or a variable, found {found}")
            if letter in "nv":
                value = stream.number() if letter == "n" else self._variable(stream.whole())
            else:
                value = stream.whole("h" if letter == "s" else "i")
            while open_nodes and len(open_nodes[-1][2]) + 1 == open_nodes[-1][1]:
                name, _, operands, self._operations.at = open_nodes.pop()
                self._operations.is_binding = is_binding and not lazy
                lazy -= name in _LAZY
                try:
                    value = self._applied(name, [*operands, value])
                except ModelError as error:
                    raise located(error, stream.place(self._operations.at)) from None
            if not open_nodes:
                self._operations.is_binding = is_binding
                return value
            open_nodes[-1][2].append(value)

    def _operator(self) -> tuple[str, int]:
        if (code := self.stream.whole()) not in _OPERATORS:
            raise ModelError(f"the operator {_REFUSED.get(code, f'o{code}')} is not supported")
        name, count = _OPERATORS[code]
        if not count:
            self.stream.record()
            if (count := self.stream.whole()) < 1:
                raise ModelError(f"{name} needs at least one operand")
        return name, count

    def _applied(self, name: str, operands: list[Scalar]) -> Scalar:
        operations = self._operations
        match name:
            case "less":
                return operations.extreme("max", [operations.apply("minus", operands), 0])
            case "if":
                return self.logic.choice(*operands)
            case "and":
                return self.logic.conjunction(operands)
            case "or":
                return self.logic.disjunction(operands)
            case "not":
                return self.logic.negation(operands[0])
            case "iff":
                return self.logic.comparison("==", *map(self.logic.truth, operands))
            case "count":
                return algebra.total(map(self.logic.truth, operands), self._budget)
        if name in RELATIONS:
            return self.logic.comparison(name, *operands)
        return operations.apply(name, operands)

    def _require_whole(self) -> None:
        header = self._header
        # SCIP counts entries for J segments that it does not write. The G segments end a file.
        if self._entries == [0, header.entries[1]] and self._entries[1] and "k" not in self._seen:
            self._entries[0] = header.entries[0]
        for is_missing, what in (
            (len(self._nonlinear) < header.constraints + header.objectives, "a C or O segment is missing"),
            (len(self._sides) < header.constraints, "the r segment is missing"),
            ("b" not in self._seen, "the b segment is missing"),
            (tuple(self._entries) != header.entries, "the J and G segments do not have the header's entries"),
        ):
            if is_missing:
                raise ModelError(f"{what}; the file may be truncated")

    def _residual(self, body: Scalar, ends: int, index: int) -> Scalar:
        """min(x - l, max(x - u, F)) is 0 just if F >= 0 at x = l, F <= 0 at x = u, or F = 0 between them."""
        column = self.draft.columns[index]
        for name, counts, end in (("max", ends & 2, column.upper), ("min", ends & 1, column.lower)):
            if counts and not is_infinite(end):
                body = self._operations.extreme(
                    name, [algebra.difference({(index,): 1}, end, self._budget), body]
                )
        return body

    def _assemble(self) -> None:
        header, draft = self._header, self.draft
        for row in range(header.constraints + bool(header.objectives)):
            self.stream.at = self._places[row]
            nonlinear, value = self._nonlinear[row], self._linear.get(row, 0)
            if nonlinear:
                value = algebra.total([nonlinear, value], self._budget)
            if row in self._complements:
                self._operations.at = self.stream.at
                value = self._residual(value, *self._complements[row])
            body = algebra.as_terms(value)
            if row < header.constraints:
                draft.constrain(draft.counted(body), *self._sides[row], self._row_names[row])
            else:
                draft.objective = draft.counted(body)
        if header.objectives > 1:
            draft.remark("objectives", f"The file has {header.objectives} objectives, and the first is used.")
        members: dict[Number, list[tuple[Number, int]]] = defaultdict(list)
        for index, number in self._suffixes["sosno"].items():
            members[number].append((self._suffixes["ref"].get(index, 0), index))
        for number in filter(None, members):
            add_ordered_set(draft, 1 if number > 0 else 2, members[number], f"sos{abs(float(number)):g}")
