"""MATLAB's matrices of numbers, with exact arithmetic and indexing. Errors have no place."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from polyrelax.model.errors import LimitError, ModelError
from polyrelax.model.limits import MAX_DEGREE, MAX_INDEX_TUPLES
from polyrelax.model.precision import Number, error_of, inverse, irrational, ratio
from polyrelax.parse.arithmetic import is_too_large, overflow, settle


@dataclass(frozen=True)
class Matrix:
    """Rows are shared, so they are never changed. `places` tells where each was typed, if that is known."""

    rows: list[list[Number]]
    places: Sequence[int] = ()
    is_logical: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.rows[0]) if self.rows else 0

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def entries(self) -> list[Number]:
        """Column by column, as MATLAB counts them."""
        return [entry for column in zip(*self.rows, strict=True) for entry in column]

    def transposed(self) -> Matrix:
        return Matrix([list(column) for column in zip(*self.rows, strict=True)], (), self.is_logical)

    def number(self) -> Number:
        if self.size != 1:
            raise ModelError(f"expected one number, found {self.size}")
        return self.rows[0][0]


# None is the colon, which takes all.
Subscript = Matrix | None


def scalar(number: Number, is_logical: bool = False) -> Matrix:
    return Matrix([[number]], (), is_logical)


def whole(value: Number, what: str) -> int:
    if type(value) is int:
        return value
    if not math.isfinite(value) or value != int(value):
        raise ModelError(f"{what} must be a whole number, not {float(value):g}")
    return int(value)


def require_size(entries: int) -> None:
    if entries > MAX_INDEX_TUPLES:
        raise LimitError(f"the statements compute more than {MAX_INDEX_TUPLES:,} numbers")


def quotient(top: Number, bottom: Number) -> Number:
    if isinstance(top, float) or isinstance(bottom, float):
        return top / bottom
    if type(top) is int and type(bottom) is int and bottom > 0:
        return ratio(top, bottom)
    return top * inverse(bottom)


def _rounded_value(function: Callable[..., float], *arguments: Number) -> Number:
    """Its error includes what the errors of the arguments can move it by."""
    point, error = [float(argument) for argument in arguments], 0.0
    value = function(*point)
    for k, argument in enumerate(arguments):
        reach, moves = error_of(argument) + math.ulp(point[k]), [0.0]
        for end in (point[k] - reach, point[k] + reach):
            try:
                moves.append(abs(function(*point[:k], end, *point[k + 1 :]) - value))
            except ValueError:
                continue
        error += max(moves)
    return irrational(value, error)


def _root(number: Number) -> Number:
    if not isinstance(number, float) and not error_of(number):
        top, bottom = map(math.isqrt, number.as_integer_ratio())
        if ratio(top * top, bottom * bottom) == number:
            return ratio(top, bottom)
    return _rounded_value(math.sqrt, number)


def _power(base: Number, exponent: Number) -> Number:
    if -MAX_DEGREE <= exponent <= MAX_DEGREE and exponent == int(exponent) and not error_of(exponent):
        power: Number = base ** abs(int(exponent))
        return power if exponent >= 0 else quotient(1, power)
    return _root(base) if 2 * exponent == 1 else _rounded_value(math.pow, base, exponent)


def _elementary(function: Callable[[float], float], rational_at: int, number: Number) -> Number:
    """Each of these functions is rational at one rational point only."""
    if number == rational_at and not error_of(number):
        return int(function(rational_at))
    return _rounded_value(function, number)


def _checked(function: Callable[..., Any], *arguments: Number) -> Number:
    try:
        value = function(*arguments)
    except ZeroDivisionError:
        raise ModelError("this divides by zero") from None
    except OverflowError:
        raise overflow() from None
    except ValueError as error:
        if isinstance(error, ModelError):
            raise
        value = math.nan
    if isinstance(value, float):
        if math.isnan(value):
            raise ModelError("the result here is not a real number")
        # A finite number over Inf is the double 0, which would round all that it meets.
        return value or 0
    if is_too_large(value := settle(int(value) if isinstance(value, bool) else value)):
        raise overflow()
    return value


_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": quotient,
    "^": _power,
}
_LOGIC: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq,
    "~=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "&": lambda left, right: bool(left and right),
    "|": lambda left, right: bool(left or right),
}


def combined(symbol: str, left: Matrix, right: Matrix) -> Matrix:
    """Entry by entry. A single row or column is repeated to fit."""
    is_by_entry = {"*": 1 in (left.size, right.size), "/": right.size == 1, "^": left.size == right.size == 1}
    if not is_by_entry.get(symbol, True):
        raise ModelError(f"matrix algebra is not read; for the entries one by one, write .{symbol}")
    symbol = {"&&": "&", "||": "|"}.get(symbol, symbol.lstrip("."))
    function = _ARITHMETIC.get(symbol) or _LOGIC[symbol]
    if any(1 != a != b != 1 for a, b in zip(left.shape, right.shape, strict=True)):
        raise ModelError(f"the sizes {left.shape} and {right.shape} do not fit")
    height, width = (b if a == 1 else a for a, b in zip(left.shape, right.shape, strict=True))
    require_size(height * width)
    rows = [
        [_checked(function, a, b) for a, b in zip(_fitted(one, width), _fitted(other, width), strict=True)]
        for one, other in zip(_fitted(left.rows, height), _fitted(right.rows, height), strict=True)
    ]
    return Matrix(rows, (), symbol in _LOGIC)


def _fitted(items: list[Any], length: int) -> list[Any]:
    return items if len(items) == length else items * length


def mapped(function: Callable[[Any], Any], matrix: Matrix, is_logical: bool = False) -> Matrix:
    return Matrix([[_checked(function, entry) for entry in row] for row in matrix.rows], (), is_logical)


def stepped(first: Matrix, step: Matrix, last: Matrix) -> Matrix:
    """first:step:last"""
    start, stride, end = (whole(part.number(), "each part of a range") for part in (first, step, last))
    require_size(count := max((end - start) // stride + 1, 0) if stride else 0)
    return Matrix([[start + k * stride for k in range(count)]])


def side_by_side(parts: list[Matrix]) -> Matrix:
    parts = [part for part in parts if part.size]
    if len({len(part.rows) for part in parts}) > 1:
        raise ModelError("the parts of this row have different heights")
    require_size(sum(part.size for part in parts))
    rows = [[x for row in rows for x in row] for rows in zip(*(part.rows for part in parts), strict=True)]
    return Matrix(rows, parts[0].places if parts else (), all(part.is_logical for part in parts))


def _positions(subscript: Subscript, length: int, may_grow: bool = False) -> list[int]:
    if subscript is None:
        return list(range(length))
    if subscript.is_logical:
        positions = [k for k, entry in enumerate(subscript.entries()) if entry]
    else:
        positions = [whole(entry, "an index") - 1 for entry in subscript.entries()]
    for position in positions:
        if position < 0 or (position >= length and not may_grow):
            raise ModelError(f"the index {position + 1} is outside 1 to {length}")
    return positions


def _row_and_column(matrix: Matrix, subscripts: list[Subscript]) -> list[Subscript]:
    if len(subscripts) == 2:
        return subscripts
    if len(subscripts) != 1 or 1 not in matrix.shape:
        raise ModelError("a table takes two indices, a row and a column")
    return [scalar(1), *subscripts] if matrix.shape[0] == 1 else [*subscripts, scalar(1)]


def part_of(matrix: Matrix, subscripts: list[Subscript]) -> Matrix:
    if len(subscripts) == 1:
        entries, subscript = matrix.entries(), subscripts[0]
        if subscript is not None and min(subscript.shape) > 1:
            raise ModelError("an index must be a row or a column")
        column = Matrix([[entries[k]] for k in _positions(subscript, len(entries))], (), matrix.is_logical)
        # The part of a vector lies as the vector does, and any other as the index does.
        guide = matrix if matrix.size > 1 and 1 in matrix.shape else subscript
        return column.transposed() if subscript and guide and guide.shape[0] == 1 else column
    rows, columns = map(_positions, _row_and_column(matrix, subscripts), matrix.shape)
    require_size(len(rows) * len(columns))
    places = [matrix.places[i] for i in rows] if matrix.places else ()
    return Matrix([[matrix.rows[i][j] for j in columns] for i in rows], places, matrix.is_logical)


def without(matrix: Matrix, subscripts: list[Subscript]) -> Matrix:
    """matrix(rows, :) = [], or the same for columns."""
    rows, columns = _row_and_column(matrix, subscripts)
    if rows is not None and columns is not None:
        raise ModelError("only whole rows or columns can be deleted")
    axis = int(columns is not None)
    gone = set(_positions((rows, columns)[axis], matrix.shape[axis]))
    kept = Matrix([[k + 1 for k in range(matrix.shape[axis]) if k not in gone]])
    return part_of(matrix, [None, kept] if axis else [kept, None])


def with_part(matrix: Matrix, subscripts: list[Subscript], value: Matrix, at: int) -> Matrix:
    """matrix(subscripts) = value, in the statement `at` that place. A matrix grows by zeros."""
    rows, columns = map(partial(_positions, may_grow=True), _row_and_column(matrix, subscripts), matrix.shape)
    shape = len(rows), len(columns)
    if value.size != 1 and value.shape != shape:
        if value.size != math.prod(shape) or (value.size and not (1 in shape and 1 in value.shape)):
            raise ModelError(f"the sizes {shape} and {value.shape} do not fit")
        value = value.transposed()
    if 0 in shape:
        return matrix
    height, width = max(matrix.shape[0], max(rows) + 1), max(matrix.shape[1], max(columns) + 1)
    require_size(max(height * width, math.prod(shape)))
    padding: list[Number] = [0] * (width - matrix.shape[1])
    result = [row + padding for row in matrix.rows] if padding else list(matrix.rows)
    result += [[0] * width] * (height - len(result))
    for i, new in zip(rows, _fitted(value.rows, len(rows)), strict=True):
        result[i] = row = list(result[i])
        for j, entry in zip(columns, _fitted(new, len(columns)), strict=True):
            row[j] = entry
    places = [*matrix.places, *[at] * (height - len(matrix.places))]
    return Matrix(result, places, matrix.is_logical and value.is_logical)


def _filled(entry: int, *sizes: Matrix) -> Matrix:
    lengths = [max(whole(length, "a size"), 0) for size in sizes for length in size.entries()]
    if len(lengths) not in (1, 2):
        raise ModelError("a table has two sizes, its rows and its columns")
    require_size(max(lengths[0], 1) * max(lengths[-1], 1))
    return Matrix([[entry] * lengths[-1]] * lengths[0])


def _size(matrix: Matrix, axis: Matrix | None = None) -> Matrix:
    sizes = Matrix([list(matrix.shape)])
    return sizes if axis is None else part_of(sizes, [axis])


def _find(matrix: Matrix) -> Matrix:
    found = Matrix([[k] for k, entry in enumerate(matrix.entries(), 1) if entry])
    return found.transposed() if matrix.shape[0] == 1 else found


_RATIONAL_AT = {"sin": 0, "cos": 0, "tan": 0, "asin": 0, "acos": 1, "atan": 0, "exp": 0, "log": 1}
# Each function, with the fewest and the most arguments that it takes.
FUNCTIONS: dict[str, tuple[Callable[..., Matrix], int, int]] = {
    **{
        name: (partial(mapped, partial(_elementary, getattr(math, name), point)), 1, 1)
        for name, point in _RATIONAL_AT.items()
    },
    "sqrt": (partial(mapped, _root), 1, 1),
    "abs": (partial(mapped, abs), 1, 1),
    "isinf": (partial(mapped, math.isinf, is_logical=True), 1, 1),
    "isnan": (partial(mapped, math.isnan, is_logical=True), 1, 1),
    "find": (_find, 1, 1),
    "size": (_size, 1, 2),
    "numel": (lambda matrix: scalar(matrix.size), 1, 1),
    "length": (lambda matrix: scalar(matrix.size and max(matrix.shape)), 1, 1),
    "zeros": (partial(_filled, 0), 1, 2),
    "ones": (partial(_filled, 1), 1, 2),
    "pi": (lambda: scalar(irrational(math.pi)), 0, 0),
    "true": (partial(scalar, 1, True), 0, 0),
    "false": (partial(scalar, 0, True), 0, 0),
    **dict.fromkeys(("Inf", "inf"), (partial(scalar, math.inf), 0, 0)),
    **dict.fromkeys(("NaN", "nan"), (partial(scalar, math.nan), 0, 0)),
}
