"""Work out the value of an expression, by recursive descent over its tokens."""

from __future__ import annotations

from array import array
from collections import Counter
from collections.abc import Sequence

import numpy as np

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import quoted
from pandapower_scopf.formats.mfile.arithmetic import FUNCTIONS, NAMED_VALUES, apply, build_range
from pandapower_scopf.formats.mfile.tokens import CLOSING, LINE_BREAK, Token
from pandapower_scopf.formats.mfile.workspace import (
    CellArray,
    NotUnderstood,
    RowError,
    Subscripts,
    Value,
    Workspace,
    as_matrix,
    scalar,
)

# From the loosest to the tightest; signs and powers bind tighter still.
LEVELS = ("||", "&&", "|", "&", "== ~= != < <= > >=", ":", "+ -", "* / .* ./")
LEVEL_OF = {operator: level for level, operators in enumerate(LEVELS) for operator in operators.split()}
SIGNS = ("+", "-", "~", "!")
MAX_DEPTH = 30


class Expression:
    """A cursor over the tokens of one statement. Each `_read` method consumes one rule of the grammar."""

    def __init__(self, tokens: list[Token], workspace: Workspace, owner: str = "the matrix") -> None:
        self._tokens = [*tokens, *[Token(tokens[-1].line, "end", "")] * 2]
        self._at = 0
        self._workspace, self._owner = workspace, owner
        self._brackets: list[str] = []
        self._last_indices: list[int] = []  # what `end` stands for
        self.row_lines: list[int] = []  # of the last matrix that was listed

    @property
    def token(self) -> Token:
        return self._tokens[self._at]

    def accept(self, *texts: str) -> str:
        """Consume the next token and return its text if it is one of these. Otherwise return ""."""
        if (text := self.token.text) not in texts:
            return ""
        self._at += 1
        return text

    def expect(self, text: str) -> None:
        if not self.accept(text):
            raise self._unexpected()

    def read_to_end(self) -> Value:
        """Return the value of all remaining tokens."""
        value = self._read_operation()
        if self.token.kind != "end":
            raise self._unexpected()
        return value

    def read_subscripts(self, matrix: np.ndarray) -> Subscripts:
        """Read the subscripts into `matrix`, from after the opening parenthesis."""
        first = self._at
        self._open("(")
        found: Subscripts = []
        while not found or self.accept(","):
            is_only = not found and not self._comma_follows(first)
            self._last_indices.append(matrix.size if is_only else matrix.shape[min(len(found), 1)])
            found.append(None if self.accept(":") else as_matrix(self._read_operation()))
            self._last_indices.pop()
        self._close()
        if len(found) > 2:
            raise NotUnderstood("a matrix has only two dimensions")
        return found

    def _comma_follows(self, at: int) -> bool:
        """Tell whether a comma comes before the parenthesis closes, outside any inner brackets."""
        depth = 0
        while depth >= 0 and (token := self._tokens[at]).kind != "end":
            if depth == 0 and token.text == ",":
                return True
            if token.text in CLOSING:
                depth += 1
            elif token.text in CLOSING.values():
                depth -= 1
            at += 1
        return False

    def _unexpected(self) -> InputError:
        ends = self.token.kind == "end" or self.token.text == LINE_BREAK
        return NotUnderstood("it ends too soon" if ends else f"{quoted(self.token.text)} is out of place")

    def _open(self, bracket: str) -> None:
        if len(self._brackets) >= MAX_DEPTH:
            raise InputError(f"this has more than {MAX_DEPTH} brackets inside one another.")
        self._brackets.append(bracket)

    def _close(self) -> None:
        self.expect(CLOSING[self._brackets.pop()])

    def _starts_an_entry(self) -> bool:
        """Tell whether the next token begins a new entry of a matrix, as in `[1 -2]` and `[a (1)]`."""
        token, following = self._tokens[self._at : self._at + 2]
        if not self._brackets or self._brackets[-1] == "(" or not token.follows_space:
            return False
        return token.text == "(" or (token.text in SIGNS and not following.follows_space)

    def _read_operation(self, loosest: int = 0) -> Value:
        """Read operands with the binary operators between them, down to the level `loosest`."""
        value = self._read_signed()
        while (level := LEVEL_OF.get(self.token.text, -1)) >= loosest and not self._starts_an_entry():
            operator = self.accept(self.token.text)
            operands = [as_matrix(value), as_matrix(self._read_operation(level + 1))]
            while operator == ":" and self.accept(":"):
                operands.append(as_matrix(self._read_operation(level + 1)))
            value = (
                build_range(self._workspace, *operands)
                if operator == ":"
                else apply(self._workspace, operator, *operands)
            )
        return value

    def _read_signed(self, is_exponent: bool = False) -> Value:
        """Read an operand with its signs, transposes and powers."""
        signs = list(iter(lambda: self.accept(*SIGNS), ""))
        value = self._read_operand()
        while not is_exponent:
            if self.token.kind == "transpose":
                self._at += 1
                value = value if isinstance(value, list) else as_matrix(value).T
                self.row_lines = []
            elif operator := self.accept("^", ".^"):
                value = apply(
                    self._workspace, operator, as_matrix(value), as_matrix(self._read_signed(is_exponent=True))
                )
            else:
                break
        for sign in reversed(signs):
            value = apply(self._workspace, sign, as_matrix(value))
        return value

    def _read_operand(self) -> Value:
        """Read a number, a text, a name, or something in brackets."""
        token = self.token
        if token.kind not in ("number", "text", "name") and token.text not in CLOSING:
            raise self._unexpected()
        self._at += 1
        if token.kind == "number":
            if self.token.kind in ("number", "name") and not self.token.follows_space:
                raise RowError(token.line, f"{quoted(token.text + self.token.text)} is not a number.")
            return scalar(float(token.text.lower().replace("d", "e")))
        if token.kind == "text":
            return token.text[1:-1].replace(token.text[0] * 2, token.text[0])
        if token.kind == "name":
            return self._read_named(token.text)
        self._open(token.text)
        value = self._read_operation() if token.text == "(" else self._read_listed(is_cell=token.text == "{")
        self._close()
        return value

    def _read_named(self, name: str) -> Value:
        """Read a variable with any subscripts, a constant, or the call of a function."""
        has_arguments = not self._starts_an_entry() and self.accept("(")
        if variable := self._workspace.variables.get(name):
            variable.was_read = True
            if not has_arguments:
                return variable.value
            matrix = as_matrix(variable.value)
            return self._workspace.select(matrix, self.read_subscripts(matrix))
        built_in = name.lower()
        if built_in == "end" and self._last_indices and not has_arguments:
            return scalar(self._last_indices[-1])
        if built_in in NAMED_VALUES and not has_arguments:
            return np.array([[NAMED_VALUES[built_in]]])
        if built_in not in FUNCTIONS or not has_arguments:
            raise NotUnderstood(f"{quoted(name)} is neither a variable nor a known function")
        self._open("(")
        arguments = [as_matrix(self._read_operation())]
        while self.accept(","):
            arguments.append(as_matrix(self._read_operation()))
        self._close()
        return apply(self._workspace, built_in, *arguments)

    def _read_listed(self, is_cell: bool) -> Value:
        """Read the rows between brackets, as a matrix, as text or as a cell array."""
        rows: list[tuple[int, Sequence]] = []
        while self.token.text not in ("]", "}"):
            line = self.token.line
            if self.token.numbers is not None:
                rows.append((line, self.token.numbers))
                self._at += 1
            elif not self.accept(";", LINE_BREAK):
                rows.append((line, self._read_entries()))
        if is_cell:
            return self._build_cell_array([self._flatten(list(row)) for _, row in rows if len(row)])
        if any(row for _, row in rows) and all(isinstance(entry, str) for _, row in rows for entry in row):
            self._workspace.spend(sum(len(entry) for _, row in rows for entry in row))
            texts: list[Value] = ["".join(row) for _, row in rows if row]
            return texts[0] if len(texts) == 1 else texts
        return self._stack_rows([(line, self._join_row(line, row)) for line, row in rows])

    def _build_cell_array(self, rows: list[list[Value]]) -> CellArray:
        cells = CellArray(entry for row in rows for entry in row)
        if len({len(row) for row in rows}) == 1:
            cells.n_columns = len(rows[0])
        return cells

    def _flatten(self, cells: list[Value]) -> list[Value]:
        nested = [cell if isinstance(cell, list) else [cell] for cell in cells]
        self._workspace.spend(sum(map(len, nested)))
        return [cell for inner in nested for cell in inner]

    def _read_entries(self) -> list[Value]:
        entries = []
        while self.token.text not in (";", LINE_BREAK, "]", "}"):
            if not self.accept(","):
                entries.append(self._read_operation())
        return entries

    def _join_row(self, line: int, row: Sequence) -> np.ndarray:
        """Put the entries of one row side by side."""
        if isinstance(row, array):
            return np.frombuffer(row)[None, :]
        for entry in row:
            if isinstance(entry, str):
                raise RowError(line, f"{quoted(entry)} is text, not a number.")
        parts = [part for part in map(as_matrix, row) if part.size] or [np.zeros((0, 0))]
        if len({len(part) for part in parts}) > 1:
            raise RowError(line, f"the parts of this row of {self._owner} differ in height.")
        self._workspace.spend(sum(part.size for part in parts))
        return np.hstack(parts)

    def _stack_rows(self, rows: list[tuple[int, np.ndarray]]) -> np.ndarray:
        """Stack the rows, which must be of one width, and note the line of each."""
        rows = [(line, row) for line, row in rows if row.size]
        for usual, _ in Counter(row.shape[1] for _, row in rows).most_common(1):
            for line, row in rows:
                if (width := row.shape[1]) != usual:
                    raise RowError(line, f"this row of {self._owner} has {width} values, where others have {usual}.")
        self.row_lines = [line for line, row in rows for _ in range(len(row))]
        return np.concatenate([row for _, row in rows] or [np.zeros((0, 0))])
