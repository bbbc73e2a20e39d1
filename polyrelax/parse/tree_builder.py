"""Builds syntax trees as the parser reduces: one method for each rule of grammar.lark."""

from __future__ import annotations

import math
from typing import Any

from polyrelax.model.problem import Kind, Sense
from polyrelax.parse import syntax
from polyrelax.parse.layout import KIND_WORDS
from polyrelax.parse.scanner import Token
from polyrelax.parse.syntax import Clause, Node, Target, VariableGroup

# What a rule matched: tokens, trees, and None for an optional part that is absent.
Children = list[Any]


class MisplacedToken(Exception):
    """The grammar accepts the statement, but the language does not."""

    def __init__(self, message: str, at: int) -> None:
        super().__init__(message, at)
        self.message = message
        self.at = at


class TreeBuilder:
    # These rules only collect what they matched.
    limit = assignments = loops = first_item = list

    def declaration(self, children: Children) -> syntax.Declaration:
        return syntax.Declaration(children[0].at, children[1])

    def definition(self, children: Children) -> syntax.Definition:
        return syntax.Definition(children[0].at, children[0].type == "PARAM", children[1])

    def objective(self, children: Children) -> syntax.Objective:
        keyword, expression = children
        sense = Sense.MINIMIZE if keyword.text.lower().startswith("min") else Sense.MAXIMIZE
        return syntax.Objective(keyword.at, sense, expression)

    def subject_to(self, children: Children) -> syntax.SubjectTo:
        return syntax.SubjectTo(children[0].at)

    def start_values(self, children: Children) -> syntax.Start:
        keyword, assignments, loops = children
        return syntax.Start(keyword.at, assignments, loops or [])

    def restriction(self, children: Children) -> syntax.Restriction:
        label, first, second, loops = children
        label = label or Target(first.at, "", [])
        relations = (second, first) if second else (first, None)
        return syntax.Restriction(label.at, label.name, label.clauses + (loops or []), *relations)

    def variables(self, children: Children) -> list[VariableGroup]:
        """A kind and bounds apply to all the names before them that have neither."""
        groups: list[VariableGroup] = children[:1]
        for group in children[1:]:
            target = group.targets[0]
            if target.name.lower() in KIND_WORDS and not target.clauses:
                raise MisplacedToken(f"remove the comma before the kind '{target.name}'", target.at)
            last = groups[-1]
            if last.kind is None and last.bounds is None:
                last.targets.append(target)
                last.kind, last.bounds, last.is_complex = group.kind, group.bounds, group.is_complex
                last.is_semicontinuous = group.is_semicontinuous
            else:
                groups.append(group)
        return groups

    def variable(self, children: Children) -> VariableGroup:
        group = VariableGroup([children[0]])
        for attribute in children[1:]:
            if isinstance(attribute, list):
                group.bounds = _limited(group.bounds, *attribute)
            elif not isinstance(attribute, Token):
                if group.bounds is not None:
                    raise MisplacedToken("the bounds are given twice; keep one pair", attribute[0].at)
                group.bounds = attribute
            elif attribute.type == "SEMICONTINUOUS":
                group.is_semicontinuous = True
            elif group.kind is not None:
                raise MisplacedToken("the kind is given twice; keep one", attribute.at)
            else:
                group.is_complex = attribute.text == "complex"
                group.kind = Kind.REAL if group.is_complex else Kind(attribute.text)
        if group.is_semicontinuous and (
            group.bounds is None or group.kind not in (None, Kind.REAL, Kind.INTEGER)
        ):
            raise MisplacedToken(
                "a semi-continuous variable is real or integer, and has a range, as in "
                "'var p semicontinuous in [2, 5]'",
                group.targets[0].at,
            )
        if group.is_complex and group.bounds is not None:
            raise MisplacedToken(
                "a complex variable has no interval; constrain abs2(z), re(z) or im(z)", group.bounds[0].at
            )
        return group

    def bounds(self, children: Children) -> tuple[Node, Node]:
        return children[1], children[2]

    def assignment(self, children: Children) -> tuple[Target, Node]:
        return children[0], children[2]

    def target(self, children: Children) -> Target:
        name, indexing = children
        return Target(name.at, name.text, indexing or [])

    def label(self, children: Children) -> Target:
        name, indexing, condition = children
        return Target(name.at, name.text, (indexing or []) + ([condition] if condition else []))

    def indexing(self, children: Children) -> list[Clause]:
        return children[1:]

    def unnamed_index(self, children: Children) -> syntax.For:
        return syntax.For(children[0].at, None, children[0])

    def binding(self, children: Children) -> syntax.For:
        return syntax.For(children[0].at, children[0].text, children[1])

    def filter(self, children: Children) -> syntax.If:
        return syntax.If(children[0].at, children[0])

    def range(self, children: Children) -> syntax.Range:
        return syntax.Range(children[0].at, *children)

    def logical(self, children: Children) -> Node:
        left, operator, right = children
        if type(left) is syntax.Logical and left.operators[0] == operator.text:
            return _extended(left, operator, right)
        return syntax.Logical(left.at, [left, right], [operator.text])

    def inverted(self, children: Children) -> syntax.Not:
        return syntax.Not(children[0].at, children[1])

    def compared(self, children: Children) -> syntax.Comparison:
        relations = children[1::2]
        operators = ["==" if relation.text == "=" else relation.text for relation in relations]
        places = [relation.at for relation in relations]
        return syntax.Comparison(children[0].at, children[::2], operators, places)

    def added(self, children: Children) -> Node:
        left, operator, right = children
        if type(left) is syntax.Sum:
            return _extended(left, operator, right)
        return syntax.Sum(left.at, [left, right], [operator.text])

    def multiplied(self, children: Children) -> Node:
        left, operator, right = children
        if type(left) is not syntax.Product:
            return syntax.Product(left.at, [left, right], [operator.text])
        if operator.type == "IMPLIED" and left.operators[-1] != "*":
            raise MisplacedToken(
                "a product without '*' after a division is ambiguous; write (1/2)*x or 1/(2*x)", operator.at
            )
        return _extended(left, operator, right)

    def power(self, children: Children) -> syntax.Power:
        return syntax.Power(children[0].at, *children)

    def superscript(self, children: Children) -> syntax.Power:
        return syntax.Power(children[0].at, children[0], children[1].node)

    def signed(self, children: Children) -> Node:
        sign: Token = children[0]
        operand: Node = children[1]
        return syntax.Negation(sign.at, operand) if sign.text == "-" else operand

    def prebuilt(self, children: Children) -> Node:
        node: Node = children[0].node
        return node

    def name(self, children: Children) -> syntax.Name:
        return syntax.Name(children[0].at, children[0].text)

    def element(self, children: Children) -> syntax.Element:
        indices = [index for items in children[2::2] for index in items]
        return syntax.Element(children[0].at, children[0].text, indices)

    def call(self, children: Children) -> syntax.Call:
        return syntax.Call(children[0].at, children[0].text, children[1])

    def load(self, children: Children) -> syntax.Load:
        name, path = children
        if name.text.lower() != "load":
            raise MisplacedToken("only 'load' takes text in quotes", path.at)
        return syntax.Load(name.at, path.text[1:-1])

    def reduction(self, children: Children) -> syntax.Reduction:
        name, body, loops = children
        if name.text.lower() not in ("sum", "prod", "min", "max", "norm"):
            raise MisplacedToken("only 'sum', 'prod', 'min', 'max' and 'norm' take a 'for'", name.at)
        return syntax.Reduction(name.at, name.text.lower(), body, loops)

    def list_of(self, children: Children) -> syntax.ListOf:
        return syntax.ListOf(children[0].at, children[1] or [])

    def next_item(self, children: Children) -> list[Node]:
        items: list[Node] = children[0]
        items.append(children[1])
        return items


def _limited(bounds: tuple[Node, Node] | None, relation: Token, end: Node) -> tuple[Node, Node]:
    """`var x >= 0`."""
    if bounds is not None or relation.text not in ("<=", ">="):
        raise MisplacedToken("bounds are written as in 'var x >= 0' or 'var x in [0, 1]'", relation.at)
    if relation.text == ">=":
        return end, syntax.Literal(end.at, math.inf)
    return syntax.Literal(end.at, -math.inf), end


def _extended(chain: syntax.Chain, operator: Token, operand: Node) -> syntax.Chain:
    chain.operators.append(operator.text)
    chain.operands.append(operand)
    return chain
