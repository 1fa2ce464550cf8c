"""Follow the statements of a data file: assignments, MATPOWER's constants and `if`."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import error_at, quoted
from pandapower_scopf.formats.mfile.constants import CONSTANTS, DCLINE_FIELDS, RETURNED_BY
from pandapower_scopf.formats.mfile.expression import Expression
from pandapower_scopf.formats.mfile.tokens import Token, split_statements
from pandapower_scopf.formats.mfile.workspace import NotUnderstood, RowError, Variable, Workspace, as_matrix, scalar

FUNCTION = re.compile(r"function (?:(?P<outputs>\w+|\[[\w ,]*\]) = )?[\w. -]+(\([\w ,]*\))?", re.IGNORECASE)
INDEX_CALL = re.compile(r"(?P<names>\w+|\[[\w ,~]*\]) = (?P<function>idx_\w+)( \( \))?", re.IGNORECASE)
WITHOUT_EFFECT = re.compile(r"clc|\w+ = struct( \( \))?", re.IGNORECASE)
BLOCKS_NOT_FOLLOWED = ("for", "parfor", "while", "switch", "try", "do")
MAX_DECLARATION_TOKENS = 200


@dataclass(frozen=True)
class Script:
    """The variables that a file defines, and the names of those that its function returns."""

    outputs: list[str]
    variables: dict[str, Variable]


@dataclass
class _Condition:
    line: int
    holds: bool
    is_settled: bool  # no later branch of this `if` can be taken


def read_script(path: Path, lines: list[str], with_constants: bool = False) -> Script:
    """Return what a file defines. `with_constants` defines MATPOWER's constants even if the file does not ask."""
    reader = _Reader(Workspace(sum(map(len, lines))))
    if with_constants:
        reader.define(CONSTANTS, 0)
    for statement in split_statements(path, lines):
        try:
            reader.read(statement)
        except NotUnderstood as error:
            line = reader.line_of(statement)
            raise error_at(
                path,
                line,
                f"{quoted(lines[line - 1].strip())} is neither data nor plain arithmetic ({error}), and a file is "
                "never executed. If it is a note, put % before it. If it is code, run the file in MATLAB or Octave "
                "and save the result (savecase).",
            ) from None
        except InputError as error:
            raise error_at(path, error.line if isinstance(error, RowError) else statement[0].line, str(error)) from None
    if reader.conditions:
        raise error_at(path, reader.conditions[-1].line, "this if has no end. Is the file cut short?")
    return Script(reader.outputs or [], reader.workspace.variables)


class _Reader:
    """The state of a file while its statements are followed."""

    def __init__(self, workspace: Workspace) -> None:
        self.workspace = workspace
        self.outputs: list[str] | None = None
        self.conditions: list[_Condition] = []
        self._has_ended = False
        self._expression: Expression | None = None

    def line_of(self, statement: list[Token]) -> int:
        return (self._expression.token if self._expression else statement[0]).line

    def define(self, values: dict[str, int], line: int) -> None:
        self.workspace.variables |= {
            name: Variable(scalar(value), line, was_read=True) for name, value in values.items()
        }

    def read(self, statement: list[Token]) -> None:
        """Follow one statement, unless it stands in a branch that is not taken."""
        self._expression = None
        word = statement[0].text.lower()
        if word in BLOCKS_NOT_FOLLOWED:
            raise NotUnderstood(f"{word} is not followed")
        if word == "if" or (self.conditions and word in ("elseif", "else", "end", "endif")):
            self._branch(word, statement)
        elif not self._is_active:
            return
        elif word in ("end", "endfunction", "return") and len(statement) == 1:
            self._has_ended = True
        elif self._has_ended:
            raise NotUnderstood("it stands after the function's end")
        elif len(statement) > MAX_DECLARATION_TOKENS or not self._declare(statement):
            self._assign(statement)

    @property
    def _is_active(self) -> bool:
        return not self.conditions or self.conditions[-1].holds

    def _branch(self, word: str, statement: list[Token]) -> None:
        """Follow an `if`, `elseif`, `else` or `end`."""
        if word not in ("if", "elseif") and len(statement) > 1:
            raise NotUnderstood(f"{word} needs a line of its own")
        if word == "if":
            self.conditions.append(_Condition(statement[0].line, False, is_settled=not self._is_active))
        condition = self.conditions[-1]
        if word in ("end", "endif"):
            self.conditions.pop()
        else:
            condition.holds = not condition.is_settled and (word == "else" or self._holds(statement))
            condition.is_settled |= condition.holds

    def _holds(self, statement: list[Token]) -> bool:
        """Tell whether the condition of an `if` or `elseif` holds, which takes a value without any zero."""
        value = as_matrix(self._after_first_word(statement).read_to_end())
        self.workspace.spend(value.size)
        return bool(value.size and value.all())

    def _after_first_word(self, statement: list[Token]) -> Expression:
        self._expression = Expression(statement, self.workspace, owner=statement[0].text)
        self._expression.accept(statement[0].text)
        return self._expression

    def _declare(self, statement: list[Token]) -> bool:
        """Follow a function's head, a call for constants or a statement without effect. Tell whether it is one."""
        code, line = " ".join(token.text for token in statement), statement[0].line
        if self.outputs is None and (function := FUNCTION.fullmatch(code)):
            self.outputs = re.findall(r"\w+", function["outputs"] or "")
        elif code.lower() == "define_constants":
            self.define(CONSTANTS, line)
        elif (call := INDEX_CALL.fullmatch(code)) and (returned := RETURNED_BY.get(call["function"].lower())):
            self.define(dict(zip(re.findall(r"\w+|~", call["names"]), returned.values(), strict=False)), line)
        elif call and call["function"].lower() == "idx_dcline":
            self.define({f"{call['names']}.{field}": column for field, column in DCLINE_FIELDS.items()}, line)
        else:
            return bool(WITHOUT_EFFECT.fullmatch(code))
        return True

    def _assign(self, statement: list[Token]) -> None:
        """Follow an assignment to a variable or to some of its cells."""
        line, name = statement[0].line, statement[0].text
        if statement[0].kind != "name" or not any(token.text == "=" for token in statement):
            raise NotUnderstood("it is no assignment to one variable")
        expression, earlier = self._after_first_word(statement), self.workspace.variables.get(name)
        if expression.accept("("):
            self._change(expression, self.workspace.variables.setdefault(name, Variable(np.zeros((0, 0)), line)), line)
            return
        expression.expect("=")
        is_listed = expression.token.text == "["
        value = expression.read_to_end()
        if earlier and not earlier.was_read and not self.conditions and ("." in name or is_listed):
            raise InputError(f"{name} was already set on line {earlier.line}. Keep one of them.")
        row_lines = None
        if isinstance(value, np.ndarray):
            self.workspace.spend(value.size)
            value = value.copy()  # Assignments to its cells then work in place.
            row_lines = expression.row_lines if is_listed and len(expression.row_lines) == len(value) else None
        self.workspace.variables[name] = Variable(value, line, row_lines, line if earlier else None)

    def _change(self, expression: Expression, variable: Variable, line: int) -> None:
        """Follow an assignment to some cells of a matrix. Assigning `[]` deletes them."""
        before = as_matrix(variable.value)
        subscripts = expression.read_subscripts(before)
        expression.expect("=")
        is_listed = expression.token.text == "["
        value = as_matrix(expression.read_to_end())
        if is_listed and not any(value.shape):
            variable.value = self.workspace.delete(before, subscripts)
        else:
            variable.value = self.workspace.assign(before, subscripts, value)
        variable.changed_on_line = line
        if len(variable.value) != len(before):
            variable.row_lines = None
