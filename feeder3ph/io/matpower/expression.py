"""Works out the little of MATLAB's arithmetic that case files use. Every value is a two-dimensional array."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from feeder3ph.study.faults import shown
from feeder3ph.support.arrays import Reals

NUMBER = r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eEdD][-+]?\d+)?"
TOKEN = re.compile(rf"{NUMBER}|[A-Za-z]\w*(?:\.[A-Za-z]\w*)*|\.?[*/^]|\S", re.ASCII)
FUNCTIONS: dict[str, Callable[[Reals], Reals]] = {
    name: getattr(np, name) for name in ("sqrt", "abs", "sin", "cos", "tan", "asin", "acos", "atan")
}
BUILT_IN = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
# A statement's result is never larger than a case's matrices.
MOST_ENTRIES = 20_000_000


class Unreadable(Exception):
    """Why a statement cannot be interpreted."""


def value_of(text: str, variables: Mapping[str, Reals]) -> Reals:
    parser = _Parser(text, variables)
    value = parser.sum()
    parser.expect("")
    return value


def selection(text: str, matrix: Reals, variables: Mapping[str, Reals]) -> Any:
    """The NumPy index that "(rows, columns)" stands for."""
    parser = _Parser(text, variables)
    index = parser.index(matrix)
    parser.expect("")
    return index


def row_of(text: str, variables: Mapping[str, Reals]) -> list[float]:
    """The entries of one row of a matrix."""
    try:
        return [float(cell) for cell in text.replace(",", " ").split()]
    except ValueError:
        parser = _Parser(f"[{text}]", variables)
        values: list[float] = parser.atom().ravel().tolist()
        parser.expect("")
        return values


class _Parser:
    def __init__(self, text: str, variables: Mapping[str, Reals]) -> None:
        self.variables, self.end, self.at = variables, 0, 0
        self.tokens: list[str] = []
        brackets: list[str] = []
        for found in TOKEN.finditer(text):
            token, start = found[0], found.start()
            # Within [ ], a space separates entries unless it surrounds an operator: [1 -2] has two, [1 - 2] one.
            if brackets[-1:] == ["["] and text[start - 1].isspace() and re.match(r"[\w)\]]|\.\d", self.tokens[-1]):
                signed = token in "+-" and not text[start + 1 : start + 2].isspace()
                self.tokens += [","] * bool(signed or re.match(r"[\w(\[]|\.\d", token))
            self.tokens.append(token)
            brackets = [*brackets, token] if token in "([" else brackets[:-1] if token in ")]" else brackets
        self.tokens += ["", ""]

    def take(self, *options: str) -> str:
        token = self.tokens[self.at]
        self.at += token in options
        return token if token in options else ""

    def expect(self, wanted: str) -> None:
        if (token := self.tokens[self.at]) != wanted:
            raise Unreadable(f"{shown(token)} is not expected here" if token else f'"{wanted}" is missing')
        self.at += 1

    def sum(self) -> Reals:
        value = self.product()
        while sign := self.take("+", "-"):
            value = _combine(np.add if sign == "+" else np.subtract, value, self.product())
        return value

    def product(self) -> Reals:
        value = self.signed(self.power)
        while operator := self.take("*", "/", ".*", "./"):
            other = self.signed(self.power)
            if other.size != 1 and (operator == "/" or (operator == "*" and value.size != 1)):
                raise Unreadable("products and quotients of matrices are not interpreted")
            value = _combine(np.multiply if "*" in operator else np.divide, value, other)
        return value

    def signed(self, operand: Callable[[], Reals]) -> Reals:
        sign = self.take("+", "-")
        return -self.signed(operand) if sign == "-" else self.signed(operand) if sign else operand()

    def power(self) -> Reals:
        value = self.atom()
        while operator := self.take("^", ".^"):
            other = self.signed(self.atom)
            if operator == "^" and value.size * other.size != 1:
                raise Unreadable("powers of matrices are not interpreted")
            value = _combine(np.power, value, other)
        return value

    def atom(self) -> Reals:
        if self.take("("):
            value = self.sum()
            self.expect(")")
            return value
        if self.take("["):
            parts = [self.span()]
            while self.take(",") and self.tokens[self.at] != "]":
                parts.append(self.span())
            self.expect("]")
            if any(len(part) != 1 for part in parts) or sum(part.size for part in parts) > MOST_ENTRIES:
                raise Unreadable("only numbers can be joined in [ ]")
            return np.hstack(parts)
        token = self.tokens[self.at]
        self.at += 1
        if re.fullmatch(NUMBER, token, re.ASCII):
            return np.array([[float(token.lower().replace("d", "e"))]])
        if token in self.variables:
            value = self.variables[token]
            return value[self.index(value)] if self.tokens[self.at] == "(" else value
        if token in FUNCTIONS and self.tokens[self.at] == "(":
            return FUNCTIONS[token](self.atom())
        if token in BUILT_IN or (token == "end" and self.end):
            return np.array([[BUILT_IN.get(token, self.end)]], float)
        raise Unreadable(f"{shown(token)} is not a number, nor a name set above" if token else "it ends too soon")

    def span(self) -> Reals:
        first = self.sum()
        if not self.take(":"):
            return first
        last = self.sum()
        if first.size * last.size != 1 or not abs(last.item() - first.item()) < MOST_ENTRIES:
            raise Unreadable("a range must run from one modest number to another")
        return first + np.arange(np.floor(last.item() - first.item()) + 1)[None]

    def index(self, matrix: Reals) -> Any:
        outer, chosen = self.end, []
        for opener, self.end in zip("(,", matrix.shape, strict=True):
            self.expect(opener)
            numbers = np.arange(1, self.end + 1) if self.take(":") else self.span().ravel()
            if numbers.size > self.end or not np.isin(numbers, np.arange(1, self.end + 1)).all():
                raise Unreadable(f"an index lies outside the {matrix.shape[0]} by {matrix.shape[1]} matrix")
            chosen.append(numbers.astype(int) - 1)
        self.expect(")")
        self.end = outer
        return np.ix_(*chosen)


def _combine(operation: np.ufunc, left: Reals, right: Reals) -> Reals:
    if left.shape != right.shape and 1 not in (left.size, right.size):
        raise Unreadable("its matrices differ in size")
    result: Reals = operation(left, right)
    return result
