"""Read the columns of a pandapower table with checks, and warn the user."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NoReturn

import numpy as np
import pandas as pd
from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.errors import InputError
from pandapower_scopf.grid.arrays import Array
from pandapower_scopf.grid.elements import Units
from pandapower_scopf.run_record import give_warning

_said = ContextVar[set[str] | None]("said", default=None)
_is_silent = ContextVar("is_silent", default=False)


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Give each warning only once within this block. Those of many periods differ at most in their figures."""
    token = _said.set(set())
    try:
        yield
    finally:
        _said.reset(token)


@contextmanager
def without_warnings() -> Iterator[None]:
    """Give no warnings within this block, in which a net is read again that has had them."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


def warn(message: str, is_recorded: bool = True) -> None:
    """Give a `ScopfWarning`. Unless it only repeats the verdict, it `is_recorded` for the reports."""
    if _is_silent.get():
        return
    if (said := _said.get()) is not None:
        if (kind := re.sub(r"[-\d.]+(?= (MW|pu|degrees))", "", message)) in said:
            return
        said.add(kind)
    give_warning(message, is_recorded)


def check_is_net(net: object) -> None:
    if not isinstance(net, pandapowerNet):
        raise InputError(f"net must be a pandapower net, not {type(net).__name__}. read_case converts a MATPOWER case.")


def some(values: Array | list, most: int = 5) -> str:
    """List the first values for a message, as in '3, 4, 9 and 12 more'."""
    shown = ", ".join(str(value) for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most} more"


def unit_names(units: Units, rows: Array) -> str:
    return some([f"{units.element[row]} {units.index[row]}" for row in rows])


class Table:
    """A table of the net, whose columns come as checked arrays. Only rows in service have to hold usable values."""

    def __init__(self, net: pandapowerNet, name: str, rows: Array | None = None) -> None:
        self.net, self.name = net, name
        self.frame = net[name] if rows is None else net[name].iloc[rows]
        if not self.frame.index.is_unique:
            twice = self.frame.index[self.frame.index.duplicated()].tolist()
            raise InputError(f"net.{name} has duplicate index {some(twice)}. Give each row its own index.")
        index = self.frame.index
        if len(index) and (not pd.api.types.is_integer_dtype(index.dtype) or index.to_numpy().min() < 0):
            raise InputError(f"The index of net.{name} must hold whole numbers, zero or more. Reindex the table.")
        self.index = index.to_numpy(np.int64)
        self.in_service = np.ones(len(self), bool)
        if "in_service" in self.frame:
            self.in_service = self.flag("in_service", None)

    def __len__(self) -> int:
        return len(self.index)

    def fail(self, rows: Array, column: str, problem: str) -> NoReturn:
        """Raise an error that names these rows and the column."""
        raise InputError(f"net.{self.name}, index {some(self.index[rows])}, column {column}: {problem}")

    def reject(self, wrong: Array, column: str, problem: str) -> None:
        """Raise an error if a row in service is `wrong`."""
        if np.count_nonzero(wrong & self.in_service):
            self.fail(wrong & self.in_service, column, problem)

    def number(self, column: str, default: float | Array = np.nan) -> Array:
        """Return an optional column of numbers, with `default` where it is absent or NaN."""
        values = np.full(len(self), np.nan)
        given = self.frame[column] if len(self) and column in self.frame else None  # most tables of a net are empty
        if given is not None and given.dtype == float:
            values = given.to_numpy()
        elif given is not None and pd.api.types.is_numeric_dtype(given):
            values = given.to_numpy(float, na_value=np.nan)
        elif given is not None:
            values = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
            is_text = np.array([isinstance(value, str) for value in given], bool)
            wrong = is_text | (np.isnan(values) & given.notna().to_numpy())
            if wrong.any():  # pandapower computes with whole columns, so rows out of service count too
                self.fail(wrong, column, "is not a number. Give a number or NaN.")
        return np.where(np.isnan(values), default, values)

    def required(self, column: str, needed: Array | bool = True) -> Array:
        """Return a column that must be finite in the rows that are `needed`. Other rows get 0 for what they lack."""
        values = self.number(column)
        self.reject(~np.isfinite(values) & needed, column, "is NaN, infinite or missing. Give it a number.")
        return np.where(np.isfinite(values), values, 0.0)

    def positive(self, column: str) -> Array:
        """Return a column that must be above zero. Rows out of service get 1 where it is not."""
        values = self.required(column)
        self.reject(values <= 0, column, "must be above zero.")
        return np.where(values > 0, values, 1.0)

    def not_negative(self, column: str, default: float | Array = np.nan) -> Array:
        """Return an optional column that must be zero or more."""
        values = self.number(column, default)
        self.reject(values < 0, column, "must not be negative.")
        return values

    def flag(self, column: str, default: bool | None) -> Array:
        """Return a column of booleans, with `default` where it is absent or empty. With None, no cell may be empty."""
        if not len(self) or column not in self.frame:
            return np.full(len(self), bool(default))
        if (given := self.frame[column]).dtype == bool:
            return given.to_numpy(copy=True)
        given = given.astype(object)
        missing = given.isna().to_numpy()
        wrong = ~given.isin([True, False]).to_numpy() & (~missing | (default is None))
        if wrong.any():
            self.fail(wrong, column, "must be True or False.")
        return np.where(missing, bool(default), given.to_numpy()).astype(bool)

    def text(self, column: str) -> Array:
        """Return a column as text, with "" where it is absent or empty."""
        if not len(self) or column not in self.frame:
            return np.full(len(self), "")
        given = self.frame[column].astype(object)
        return given.where(given.notna(), "").to_numpy().astype(str)

    def limits(
        self, low: str, high: str, default_low: float | Array = -np.inf, default_high: float | Array = np.inf
    ) -> tuple[Array, Array]:
        """Return the lower and upper limits in two columns, which must leave room. A row out of service has none."""
        lower, upper = self.number(low, default_low), self.number(high, default_high)
        self.reject(lower > upper, low, f"is above {high}. Correct one of the two.")
        self.reject((lower == np.inf) | (upper == -np.inf), low, f"leaves no room up to {high}. Use NaN for no limit.")
        return np.where(self.in_service, lower, -np.inf), np.where(self.in_service, upper, np.inf)

    def rows_in(self, column: str, other: str, chosen: Array | bool = True) -> Array:
        """Return the position in the table `other` of each row that `column` refers to."""
        if not len(self):
            return np.zeros(0, np.int64)
        rows = self.net[other].index.get_indexer(self.frame[column])
        if ((rows < 0) & chosen).any():
            self.fail((rows < 0) & chosen, column, f"is no index of net.{other}. Correct it or drop the row.")
        return rows.astype(np.int64)

    def bus(self, column: str = "bus") -> Array:
        """Return the position in `net.bus` of each row's bus."""
        return self.rows_in(column, "bus")
