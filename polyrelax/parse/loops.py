"""Runs `for` and `if` clauses, after estimating whether they fit the limits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from polyrelax.model.errors import LimitError, ModelError
from polyrelax.parse.budget import Budget
from polyrelax.parse.scope import Scope, Value
from polyrelax.parse.syntax import Clause, For, If, Node, Reduction

_Input = TypeVar("_Input")
_Output = TypeVar("_Output")


@dataclass(slots=True)
class _Forecast:
    steps: int = 0
    tuples: int = 0


class Loops:
    def __init__(
        self,
        scope: Scope,
        budget: Budget,
        domain: Callable[[For], Sequence[Value]],
        holds: Callable[[Node], bool],
    ) -> None:
        self._scope = scope
        self._budget = budget
        self._domain = domain
        self._holds = holds
        self._depth = 0
        # The number of nodes in each tree, by its id, for as long as the outermost loop runs.
        self._sizes: dict[int, int] = {}

    def run(
        self,
        clauses: Sequence[Clause],
        body: Sequence[Node],
        check_count: Callable[[int], None] | None = None,
    ) -> Iterator[tuple[Value, ...]]:
        """Yields each tuple of index values, with the indices in scope meanwhile.

        `body` is what the caller evaluates for each tuple. `check_count` may refuse their expected number.
        """
        if not clauses:
            yield ()
            return
        outer, self._depth = self._depth, self._depth + 1
        try:
            if self._depth == 1:
                self._sizes.clear()
                forecast = _Forecast()
                count = self._forecast(clauses, body, 1, forecast)
                if check_count:
                    check_count(count)
                self._budget.foresee(forecast.steps, forecast.tuples)
            steps = self._size(body)
            for key in self._tuples(clauses, ()):
                self._budget.spend(steps)
                yield key
        finally:
            self._depth = min(self._depth, outer)

    def _tuples(self, clauses: Sequence[Clause], key: tuple[Value, ...]) -> Iterator[tuple[Value, ...]]:
        clause, rest = clauses[0], clauses[1:]
        if isinstance(clause, If):
            if self._holds(clause.condition):
                yield from self._tuples(rest, key) if rest else (key,)
            return
        domain = self._domain(clause)
        self._budget.spend(len(domain) * self._size(rest), len(domain))
        name, values = clause.name, self._scope.values
        if name:
            self._scope.require_unused(name, clause.at)
        for value in domain:
            if name:
                values[name] = value
            if rest:
                yield from self._tuples(rest, (*key, value))
            else:
                yield (*key, value)
        if name:
            values.pop(name, None)

    def _forecast(
        self, clauses: Sequence[Clause], body: Sequence[Node], repeats: int, total: _Forecast
    ) -> int:
        """Adds up the work as if every pass were like the middle one, and returns the number of passes.

        That is right for boxes and triangles. Whatever it misses is counted as the loops run.
        """
        bound: list[str] = []
        try:
            for clause in clauses:
                self._forecast_nodes([clause], repeats, total)
                if isinstance(clause, If):
                    # One sample cannot tell how many tuples pass, so what follows is counted once.
                    repeats = 1
                    if self._sample(self._holds, clause.condition):
                        continue
                    return 0
                domain = self._sample(self._domain, clause)
                if not domain or clause.name in self._scope.values:
                    return 0
                repeats *= len(domain)
                total.tuples += repeats
                if clause.name:
                    self._scope.values[clause.name] = domain[len(domain) // 2]
                    bound.append(clause.name)
            self._forecast_nodes(body, repeats, total)
            return repeats
        finally:
            for name in bound:
                del self._scope.values[name]

    @staticmethod
    def _sample(evaluate: Callable[[_Input], _Output], node: _Input) -> _Output | None:
        try:
            return evaluate(node)
        except LimitError:
            raise
        except ModelError:
            # The run itself reports it, at the first index that fails.
            return None

    def _forecast_nodes(self, nodes: Sequence[Node], repeats: int, total: _Forecast) -> None:
        pending = list(nodes)
        while pending:
            node = pending.pop()
            total.steps += repeats
            if isinstance(node, Reduction):
                self._forecast(node.clauses, [node.body], repeats, total)
            else:
                pending += node.children()

    def _size(self, trees: Sequence[Node]) -> int:
        size = 0
        for tree in trees:
            if id(tree) not in self._sizes:
                pending = [tree]
                for node in pending:
                    pending += node.children()
                self._sizes[id(tree)] = len(pending)
            size += self._sizes[id(tree)]
        return size
