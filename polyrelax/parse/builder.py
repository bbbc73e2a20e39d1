"""Runs statements one at a time and collects the `Problem`."""

from __future__ import annotations

import math
from collections.abc import Iterator
from difflib import get_close_matches

from polyrelax.model.complex import part_names
from polyrelax.model.errors import LimitError, ModelError, UsageError
from polyrelax.model.polynomial import Polynomial
from polyrelax.model.problem import Constraint, Kind, Problem, Sense, Variable
from polyrelax.parse import imaginary, syntax
from polyrelax.parse.algebra import Scalar, as_terms
from polyrelax.parse.budget import Budget, check_constraints, check_variables
from polyrelax.parse.constraints import (
    as_comparison,
    check_interval,
    checked_number,
    checked_polynomial,
    complex_constraints,
    constraints_of,
)
from polyrelax.parse.evaluator import Evaluator, Loader, as_index
from polyrelax.parse.operations import Operations, indicated
from polyrelax.parse.scope import Family, Key, Scope, Value, indexed_name
from polyrelax.parse.source import Source, quoted
from polyrelax.parse.syntax import Node, Target


class ProblemBuilder:
    def __init__(self, source: Source, overrides: dict[str, Value], load: Loader | None) -> None:
        self._source = source
        self._overrides, self._params = overrides, list[str]()
        self._scope = Scope(source)
        self._budget = Budget()
        self._operations = Operations(self._budget)
        self._evaluator = Evaluator(source, self._scope, self._operations, load)
        self._loops = self._evaluator.loops
        self._variables: list[Variable] = []
        # For each name declared with `var`, the number of the variable at each of its indices.
        self._numbers: dict[str, dict[Key, int]] = {}
        self._complex: set[int] = set()
        self._objective = Polynomial()
        self._objective_at: int | None = None
        self._sense = Sense.MINIMIZE
        self._after_subject_to = False
        self._constraints: list[Constraint] = []
        self._constraints_at: dict[str, int] = {}
        self._start: dict[int, float] = {}

    def run(self, statement: syntax.Statement) -> None:
        try:
            self._dispatch(statement)
        except (ModelError, OverflowError) as error:
            raise self._source.locate(error, statement.at) from None
        except RecursionError:
            # The bracket limit does not see chains such as 2^2^2^... or ---...x.
            raise LimitError(
                "this statement is nested too deeply; name its inner parts with 'let'",
                self._source.place(statement.at),
            ) from None

    def finish(self) -> Problem:
        for name in self._overrides.keys() - self._params:
            close = get_close_matches(name, self._params, 1)
            hint = (
                f"did you mean '{close[0]}'?" if close else f"it has {', '.join(self._params[:20]) or 'none'}"
            )
            raise UsageError(
                f"cannot set {quoted(name)}: the model has no such param without indices; {hint}"
            )
        if not self._variables:
            state = "has no variables" if self._source.text.strip() else "is empty"
            raise self._source.error(f"the model {state}; declare a variable, as in 'var x in [0, 1]'", 0)
        problem = Problem(
            tuple(self._variables), self._objective, tuple(self._constraints), self._sense, self._start
        )
        return self._operations.finish(problem, self._source.place)

    def _dispatch(self, statement: syntax.Statement) -> None:
        self._operations.is_binding = isinstance(statement, syntax.Restriction | syntax.Objective)
        match statement:
            case syntax.Restriction():
                self._restrict(statement)
            case syntax.Declaration():
                for group in statement.groups:
                    for target in group.targets:
                        self._declare(target, group)
            case syntax.Definition():
                for target, expression in statement.assignments:
                    self._define(target, expression, statement.is_param)
            case syntax.Objective():
                self._set_objective(statement)
            case syntax.Start():
                for target, expression in statement.assignments:
                    for _ in self._loops.run(statement.clauses, [*target.clauses, expression]):
                        self._set_start(target, expression)
            case syntax.SubjectTo():
                self._after_subject_to = True

    def _declare(self, target: Target, group: syntax.VariableGroup) -> None:
        self._require_ranges(target)
        family = self._variable_family(target)
        numbers = self._numbers.setdefault(target.name, {})
        for values in self._loops.run(target.clauses, group.bounds or (), self._check_variable_count):
            key = tuple(map(as_index, values))
            name = indexed_name(target.name, key)
            if key in numbers:
                raise self._source.error(f"{quoted(name)} is already declared; remove one", target.at)
            self._check_variable_count(1)
            numbers[key] = len(self._variables)
            if group.is_complex:
                self._check_variable_count(2)
                self._evaluator.is_complex = True
                self._complex.add(numbers[key])
                self._variables += map(Variable, part_names(name))
                family.members[key] = {(numbers[key],): 1, (*imaginary.UNIT, numbers[key] + 1): 1}
            else:
                self._variables.append(self._variable(name, group))
                family.members[key] = {(numbers[key],): 1}
        if not target.clauses:
            self._scope.declare(target.name, family.members[()], target.at)

    def _variable_family(self, target: Target) -> Family:
        """An indexed variable may be declared in pieces, each with its own kind and bounds."""
        family = _empty_family(target)
        known = self._scope.values.get(target.name)
        if (
            target.name in self._numbers
            and isinstance(known, Family)
            and known.dimensions == family.dimensions
        ):
            return known
        self._scope.require_unused(target.name, target.at)
        if target.clauses:
            self._scope.declare(target.name, family, target.at)
        return family

    def _require_ranges(self, target: Target) -> None:
        for clause in target.clauses:
            if (
                isinstance(clause, syntax.For)
                and not clause.name
                and not isinstance(clause.domain, syntax.Range)
            ):
                raise self._source.error("a declaration needs a range here, as in x[1..3]", clause.at)

    def _check_variable_count(self, added: int) -> None:
        check_variables(len(self._variables) + added, "; shorten the ranges")

    def _variable(self, name: str, group: syntax.VariableGroup) -> Variable:
        kind = group.kind or Kind.REAL
        if group.bounds is None:
            return Variable(name, -math.inf, math.inf, kind)
        lower, upper = (self._evaluator.constant(bound, "a bound") for bound in group.bounds)
        try:
            check_interval(lower, upper)
            variable = Variable(name, lower, upper, kind)
            if variable.lower > variable.upper:
                raise ModelError(f"the bounds exclude both values of a {kind} variable; correct or drop them")
        except ModelError as error:
            place = self._source.place(group.bounds[0].at)
            raise type(error)(f"{quoted(name)}: {error.message}", place) from None
        if group.is_semicontinuous:
            return self._operations.semicontinuous(len(self._variables), variable)
        return variable

    def _define(self, target: Target, expression: Node, is_param: bool) -> None:
        self._scope.require_unused(target.name, target.at)
        self._require_ranges(target)
        if is_param and not target.clauses:
            self._params.append(target.name)
            if target.name in self._overrides:
                self._scope.declare(target.name, self._overrides[target.name], target.at)
                self._evaluator.is_complex |= _holds_complex(self._overrides[target.name])
                return
        family = _empty_family(target)
        if target.clauses:
            # Declared first, so that a member can build on earlier ones.
            self._scope.declare(target.name, family, target.at)
        for values in self._loops.run(target.clauses, [expression]):
            value = self._evaluator.value(expression)
            if isinstance(value, tuple) and target.clauses:
                raise self._source.error(
                    "an indexed name takes one value for each index; for a list, write 'param c = [1, 2]'",
                    expression.at,
                )
            if is_param and not imaginary.is_constant(value):
                raise self._source.error("a 'param' cannot contain a variable; use 'let'", expression.at)
            self._budget.keep(len(value) if isinstance(value, dict) else 1)
            family.members[tuple(map(as_index, values))] = value
        if not target.clauses:
            self._scope.declare(target.name, family.members[()], target.at)

    def _set_objective(self, statement: syntax.Objective) -> None:
        if self._objective_at is not None:
            line = self._source.line_number(self._objective_at)
            raise ModelError(f"the model already has an objective, on line {line}; keep one of them")
        value = self._evaluator.scalar(statement.expression)
        terms = as_terms(
            imaginary.require_real(value, "the objective") if self._evaluator.is_complex else value
        )
        self._objective = checked_polynomial(terms, self._budget)
        self._objective_at, self._sense = statement.at, statement.sense

    def _restrict(self, statement: syntax.Restriction) -> None:
        if statement.condition is not None and not isinstance(statement.relation, syntax.Comparison):
            raise self._source.error(
                "'=>' leads from a condition to a constraint; the relations are <=, >= and ==",
                statement.relation.at,
            )
        relation = as_comparison(statement.relation, self._source)
        if not self._after_subject_to:
            raise ModelError(
                "constraints follow 'subject to'; add that line above, "
                "or use 'param' or 'let' to define a name"
            )
        for values in self._loops.run(statement.clauses, [relation], self._check_constraint_count):
            name = statement.name and indexed_name(statement.name, tuple(map(as_index, values)))
            if name in self._constraints_at:
                line = self._source.line_number(self._constraints_at[name])
                raise ModelError(
                    f"the constraint name {quoted(name)} is already used on line {line}; rename one"
                )
            if name:
                self._constraints_at[name] = statement.at
            sides = [self._evaluator.scalar(side) for side in relation.operands]
            make = complex_constraints if self._evaluator.is_complex else constraints_of
            constraints = make(sides, relation.operators[0], name, self._budget)
            self._check_constraint_count(len(constraints))
            if statement.condition is not None:
                condition = self._condition(statement.condition)
                for number in range(len(constraints)):
                    self._operations.only_if(len(self._constraints) + number, condition)
            self._constraints += constraints

    def _condition(self, node: Node) -> Polynomial:
        if isinstance(node, syntax.Comparison) and node.operators == ["=="]:
            terms = as_terms(self._evaluator.scalar(node.operands[0]))
            value = self._evaluator.constant(node.operands[1], "the right side of a condition")
            for index in next(iter(terms), ()):
                if terms == {(index,): 1} and 0 <= index < len(self._variables):
                    return indicated(self._variables[index], index, value)
        raise self._source.error(
            "a condition gives a binary variable a value, as in 'open == 0 => ...'", node.at
        )

    def _check_constraint_count(self, added: int) -> None:
        check_constraints(len(self._constraints) + added, "; shorten the ranges")

    def _set_start(self, target: Target, expression: Node) -> None:
        try:
            if target.name not in self._scope.values:
                raise self._scope.unknown(target.name)
            if target.name not in self._numbers:
                raise ModelError(f"{quoted(target.name)} is not a variable; only variables have a start")
            numbers = self._numbers[target.name]
            for key, value in self._start_values(target, expression):
                if key not in numbers:
                    family = self._scope.values[target.name]
                    if isinstance(family, Family):
                        raise family.missing(key)
                    raise ModelError(f"{quoted(target.name)} takes no index; check its declaration")
                real, rest = (as_terms(part).get((), 0) for part in imaginary.parts(value))
                self._start[numbers[key]] = float(checked_number(real))
                if numbers[key] in self._complex:
                    self._start[numbers[key] + 1] = float(checked_number(rest))
                elif rest:
                    raise ModelError(f"{quoted(target.name)} is real, so its starting value must be too")
        except ModelError as error:
            raise self._source.locate(error, target.at) from None

    def _start_values(self, target: Target, expression: Node) -> Iterator[tuple[Key, Scalar]]:
        if target.clauses:
            for values in self._loops.run(target.clauses, [expression]):
                yield tuple(map(as_index, values)), next(self._flattened(self._evaluator.scalar(expression)))
            return
        keys = self._numbers[target.name]
        value = self._evaluator.value(expression)
        numbers = (
            list(self._flattened(value))
            if isinstance(value, tuple)
            else [*self._flattened(value)] * len(keys)
        )
        if len(numbers) != len(keys):
            raise ModelError(f"{quoted(target.name)} needs {len(keys)} starting values, not {len(numbers)}")
        self._budget.spend(len(keys))
        yield from zip(sorted(keys), numbers, strict=True)

    def _flattened(self, value: Value) -> Iterator[Scalar]:
        if not imaginary.is_constant(value):
            raise ModelError("a starting value must be a constant, but this contains a variable")
        if not isinstance(value, tuple):
            yield value
            return
        # Lists can share their rows, so a short text can stand for very many numbers.
        self._budget.keep(len(value))
        for item in value:
            yield from self._flattened(item)


def _empty_family(target: Target) -> Family:
    return Family(target.name, sum(isinstance(clause, syntax.For) for clause in target.clauses))


def _holds_complex(constant: Value) -> bool:
    return any(map(_holds_complex, constant)) if isinstance(constant, tuple) else isinstance(constant, dict)
