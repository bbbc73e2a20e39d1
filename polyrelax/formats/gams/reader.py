"""Reads scalar GAMS. What it skips cannot change the model, and what it does not know is refused."""

from __future__ import annotations

import math
import re
from dataclasses import replace

from polyrelax.formats.gams.cursor import (
    NAME,
    QUOTED,
    VARIABLE_TYPES,
    Cursor,
    Entry,
    Span,
    Word,
    unexpected_at,
)
from polyrelax.formats.gams.directives import preprocess
from polyrelax.formats.gams.domains import add_columns
from polyrelax.formats.gams.expressions import Evaluator
from polyrelax.formats.gams.settings import INERT_MODEL_ATTRIBUTES, INERT_OPTIONS, MODEL_TYPES
from polyrelax.formats.gams.symbols import (
    DOMAINS,
    VARIABLE_ATTRIBUTES,
    DeclaredVariable,
    Symbols,
    unknown_variable,
)
from polyrelax.formats.reading import NUMBER_PATTERN, Draft, Request, shown
from polyrelax.model.errors import ModelError
from polyrelax.model.polynomial import Number
from polyrelax.model.problem import Problem, Remark, Sense
from polyrelax.parse.source import Source

_VARIABLE_HEAD = re.compile(rf"(?i)(?:({VARIABLE_TYPES})\s++)?variables?\b")
_TYPED_VARIABLE = re.compile(rf"(?i)(?:{VARIABLE_TYPES})\s++variables?\s++({NAME})\s*+$")
_OTHER_DECLARATION = re.compile(r"(?i)(?:scalar|parameter|set|equation|model)s?\b(?=\s)")
_SOLVE = re.compile(r"(?i)solve\b")
_DEFINITION = re.compile(rf"({NAME})\s*+\.\.")
_FIRST_WORD = re.compile(r"\w++")
_OPTION_VALUE = re.compile(rf"[-+]?{NUMBER_PATTERN}|[\w%.]++|{QUOTED}")
_DISPLAY_FORMAT = re.compile(r"(?::\s*+\w++\s*+)++")
_DATA_VALUE = re.compile(rf"(?i)[-+]?(?:{NUMBER_PATTERN}|inf\b|eps\b)")
_ASSIGNMENT_OR_QUOTED = re.compile(rf"{QUOTED}|(=|\.\.)")
_MODEL_TYPE = re.compile(rf"{NAME}|%{NAME}%")
_SENSES = {
    stem + ending: sense
    for stem, sense in (("min", Sense.MINIMIZE), ("max", Sense.MAXIMIZE))
    for ending in ("", "imize", "imizing", "imising")
}
_EQUATION_HINTS = ("l", "m", "scale", "stage")


def read_gams(text: str, request: Request) -> Problem:
    statements, remarks = preprocess(text, request.source)
    return _Reader(Source(request.source, statements), remarks).read()


class _Reader:
    def __init__(self, source: Source, remarks: list[Remark]) -> None:
        self._source, self._cursor, self._remarks = source, Cursor(source), remarks
        self._symbols = Symbols()
        self._draft = Draft(-math.inf)
        self._evaluator = Evaluator(source, self._symbols, self._draft)
        self._equations: dict[str, Word] = {}
        # An equation is expanded at Solve, with the values that its scalars have by then.
        self._definitions: dict[str, Span] = {}
        self._models: dict[str, list[str]] = {}
        self._int_var_up: int | None = None

    def read(self) -> Problem:
        cursor, problem = self._cursor, None
        while not cursor.is_done:
            if cursor.skip(";"):
                continue
            start = cursor.at
            try:
                if problem is not None:
                    self._statement_after_solve()
                elif cursor.take(_SOLVE):
                    problem = self._solve()
                else:
                    self._statement()
                    if not cursor.ends_statement():
                        raise cursor.unexpected("';'")
            except (ModelError, OverflowError) as error:
                raise self._source.locate(error, start) from None
        if problem is None:
            raise cursor.unexpected("a Solve statement")
        return problem

    def _error(self, message: str, word: Word) -> ModelError:
        return self._source.error(message, word.at)

    def _statement(self) -> None:
        cursor = self._cursor
        if head := cursor.take(_VARIABLE_HEAD):
            self._declare_variables(head[1])
            return
        first = cursor.name("a statement")
        if cursor.skip(".."):
            self._define_equation(first)
        elif cursor.skip("."):
            self._assign_attribute(first)
        elif first.key in self._symbols.scalars and cursor.skip("="):
            self._symbols.scalars[first.key] = self._evaluator.constant(cursor.rest_of_statement())
        elif first.key in ("equation", "equations"):
            self._declare_equations()
        elif first.key in ("scalar", "scalars", "parameter", "parameters"):
            self._declare_scalars()
        elif first.key in ("model", "models"):
            self._declare_models()
        elif first.key in ("option", "options"):
            self._options()
        elif first.key == "display":
            self._skip_inert_rest()
        elif cursor.sees("="):
            raise ModelError(f"{shown(first.text)} is not a declared Scalar, so it cannot be assigned")
        else:
            raise ModelError(
                f"{shown(first.text)} is not supported: only scalar GAMS is read; run GAMS Convert"
            )

    def _skip_inert_rest(self) -> None:
        """A missing semicolon must not take the next statement with it."""
        for match in _ASSIGNMENT_OR_QUOTED.finditer(self._source.text, *self._cursor.rest_of_statement()):
            if match[1]:
                raise unexpected_at(self._source, match.start(), "';' before this statement")

    def _declare_variables(self, type_name: str | None) -> None:
        if type_name and type_name.lower() not in DOMAINS:
            raise ModelError(f"{shown(type_name)} variables are not supported")
        entries = self._distinct_entries()
        for entry in entries:
            try:
                variable = self._symbols.declare_variable(entry.name)
                if type_name:
                    variable.declare_as(type_name.lower())
            except ModelError as error:
                raise self._source.locate(error, entry.name.at) from None
            if entry.data:
                self._variable_data(variable, entry.data)
        for entry in entries:
            if entry.description:
                self._check_description(entry, bool(type_name))

    def _distinct_entries(self) -> list[Entry]:
        """Writers for which x and X differ would otherwise have them merged."""
        entries: dict[str, Entry] = {}
        for entry in self._cursor.entries():
            if entries.setdefault(entry.name.key, entry) is not entry:
                message = f"{shown(entry.name.text)} is declared twice in this statement; GAMS ignores case"
                raise self._error(message, entry.name)
        return list(entries.values())

    def _check_description(self, entry: Entry, is_typed: bool) -> None:
        variables, text = self._symbols.variables, entry.description.strip()
        if (typed := _TYPED_VARIABLE.match(text)) and typed[1].lower() in variables:
            raise self._error(f"put ';' before {shown(text)}, or quote it as a description", entry.name)
        if is_typed and all(word in variables for word in text.lower().split()):
            line = self._source.line_number(entry.name.at)
            name = shown(entry.name.text)
            self._remarks.append(
                Remark(f"On line {line}, {shown(text)} only describes {name}: no comma parts them.")
            )

    def _variable_data(self, variable: DeclaredVariable, data: Span) -> None:
        cursor = Cursor(self._source, data)
        if variable.is_assigned or variable.is_type_used:
            raise self._source.error(f"{shown(variable.name)} gets data after its use; assign it", data.start)
        while not cursor.is_done:
            attribute = cursor.name("an attribute such as lo or up")
            variable.assign(attribute.key, self._data_value(cursor), attribute.at)
            cursor.skip(",")
        variable.is_type_used = True

    def _data_value(self, cursor: Cursor) -> Number:
        number = cursor.expect(_DATA_VALUE, "a number")
        return self._evaluator.constant(Span(number.at, number.at + len(number.text)))

    def _declare_scalars(self) -> None:
        scalars = self._symbols.scalars
        for name, _, data in self._cursor.entries():
            self._symbols.declare_scalar(name)
            if data and scalars[name.key] is not None:
                raise self._error(f"{shown(name.text)} already has a value; assign the new one", name)
            if data and not (cursor := Cursor(self._source, data)).is_done:
                scalars[name.key] = self._data_value(cursor)
                if not cursor.is_done:
                    raise cursor.unexpected("'/'")

    def _declare_equations(self) -> None:
        for name, _, data in self._distinct_entries():
            if data:
                raise self._error(
                    "data for an equation is not supported; quote a description with a slash", name
                )
            self._equations.setdefault(name.key, name)

    def _define_equation(self, name: Word) -> None:
        if name.key not in self._equations or name.key in self._definitions:
            state = "defined twice" if name.key in self._definitions else "not declared under Equations"
            raise ModelError(f"the equation {shown(name.text)} is {state}")
        self._definitions[name.key] = self._cursor.rest_of_statement()

    def _assign_attribute(self, name: Word) -> None:
        cursor = self._cursor
        attribute = cursor.name("an attribute such as lo or up")
        cursor.require("=")
        if name.key in self._symbols.variables and attribute.key in VARIABLE_ATTRIBUTES:
            value = self._evaluator.constant(cursor.rest_of_statement())
            self._symbols.variables[name.key].assign(attribute.key, value, name.at)
        elif (name.key in self._models and attribute.key in INERT_MODEL_ATTRIBUTES) or (
            name.key in self._equations and attribute.key in _EQUATION_HINTS
        ):
            self._skip_inert_rest()
        elif self._is_declared(name.key):
            message = f"the attribute {shown(attribute.text)} of {shown(name.text)} is not supported"
            raise self._error(message, attribute)
        else:
            raise unknown_variable(name.text)

    def _is_declared(self, key: str) -> bool:
        tables = (self._symbols.variables, self._symbols.scalars, self._equations, self._models)
        return any(key in table for table in tables)

    def _options(self) -> None:
        cursor = self._cursor
        while not cursor.ends_statement():
            name = cursor.name("an option or ';'")
            if not cursor.take(_DISPLAY_FORMAT):
                if name.key != "intvarup" and name.key not in INERT_OPTIONS:
                    raise self._error(f"the option {shown(name.text)} is not supported; remove it", name)
                value = cursor.expect(_OPTION_VALUE, "a value").text if cursor.skip("=") else ""
                if name.key == "intvarup":
                    if value not in ("0", "1", "2", "3"):
                        raise self._error("IntVarUp must be 0, 1, 2 or 3", name)
                    self._int_var_up = int(value)
            cursor.skip(",")

    def _declare_models(self) -> None:
        for name, _, data in self._cursor.entries():
            if data is None:
                raise self._error(f"list the equations of {shown(name.text)}, as in '/ all /'", name)
            if name.key in self._models:
                raise self._error(f"the model {shown(name.text)} is defined twice", name)
            self._models[name.key] = self._members(Cursor(self._source, data))

    def _members(self, cursor: Cursor) -> list[str]:
        members: dict[str, None] = {}
        while not cursor.is_done:
            is_removed = not cursor.skip("+") and cursor.skip("-")
            name = cursor.name("an equation, a model or 'all'")
            if name.key in self._equations:
                keys = [name.key]
            elif name.key == "all" or name.key in self._models:
                keys = list(self._equations) if name.key == "all" else self._models[name.key]
            else:
                raise self._error(f"the equation {shown(name.text)} is not declared under Equations", name)
            for key in keys:
                if is_removed:
                    members.pop(key, None)
                else:
                    members[key] = None
            cursor.skip(",")
        return list(members)

    def _solve(self) -> Problem:
        draft, model = self._draft, self._cursor.name("the model's name")
        if model.key not in self._models:
            raise self._error(f"unknown model {shown(model.text)}; declare it with 'Model m / all /'", model)
        model_type = self._solve_clauses(draft)
        for key in self._models[model.key]:
            if key not in self._definitions:
                raise ModelError(f"the equation {shown(key)} of this model has no definition")
            draft.constrain(*self._evaluator.equation(self._definitions[key]), self._equations[key].text)
        for unused in sorted(
            self._definitions[key] for key in self._definitions.keys() - self._models[model.key]
        ):
            self._check_unused_definition(unused)
        variables = self._symbols.variables.values()
        remarks = add_columns(draft, variables, model_type, self._int_var_up, self._source)
        return replace(draft.finish(self._source.place), remarks=(*self._remarks, *remarks))

    def _solve_clauses(self, draft: Draft) -> str:
        """Sets the objective, and returns the model type."""
        cursor, model_type = self._cursor, ""
        while not cursor.ends_statement():
            word = cursor.name("'using', 'minimizing' or 'maximizing'")
            if word.key in _SENSES and not draft.objective:
                draft.sense = _SENSES[word.key]
                draft.objective = {(self._symbols.variable(cursor.name("a variable").text).index,): 1}
            elif word.key == "using" and not model_type:
                written = cursor.expect(_MODEL_TYPE, "a model type")
                # GAMS Convert writes %MINLP% for a type that is MINLP unless the user sets another.
                if (model_type := written.key.strip("%")) not in MODEL_TYPES:
                    raise self._error(f"the model type {shown(written.text)} is not supported", written)
            else:
                raise self._error(f"{shown(word.text)} is not supported here; is a ';' missing?", word)
        if not model_type:
            raise cursor.unexpected("'using' and a model type")
        if not draft.objective and model_type != "cns":
            raise cursor.unexpected("'minimizing' or 'maximizing'")
        return model_type

    def _check_unused_definition(self, definition: Span) -> None:
        """It may hold any function, but not a statement that a missing semicolon has joined to it."""
        if re.search(r"\.\.|=[a-zA-Z]=.*=", self._source.text[definition.start : definition.end], re.DOTALL):
            raise self._source.error(
                "this equation runs into the next statement; end it with ';'", definition.start
            )

    def _statement_after_solve(self) -> None:
        """What runs after Solve cannot change its model. Declarations can, since they take effect first."""
        cursor = self._cursor
        if cursor.take(_SOLVE):
            raise ModelError("a second Solve is not supported; keep one in a file")
        if (head := cursor.take(_VARIABLE_HEAD)) or cursor.take(_OTHER_DECLARATION):
            for name, _, data in cursor.entries(allow_indices=True):
                if self._is_declared(name.key) and (data or (head and head[1])):
                    message = (
                        f"this declaration changes {shown(name.text)} after Solve; move it up or remove it"
                    )
                    raise self._error(message, name)
        elif (definition := cursor.take(_DEFINITION)) and definition[1].lower() in self._definitions:
            raise ModelError(f"the equation {shown(definition[1])} is defined twice")
        else:
            # A keyword at the start must not end its own statement.
            if not definition:
                cursor.take(_FIRST_WORD)
            cursor.rest_of_statement()
