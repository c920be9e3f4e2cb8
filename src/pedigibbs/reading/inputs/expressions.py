"""Arithmetic on parameters, as `[derived]` has it. Nothing in a text is ever run as code.

    sum     = product (("+" | "-") product)*
    product = signed (("*" | "/") signed)*
    signed  = ("+" | "-") signed | power
    power   = atom ("^" signed)?
    atom    = number | label | function "(" sum ")" | "(" sum ")"

A label may itself hold brackets and signs, as `cov(direct.a,direct.b)` and `age^2.weight` do. So
labels are found first, by the longest that fits.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from pedigibbs.errors import InputError, shortened, suggestion

_FUNCTIONS = {"sqrt": np.sqrt, "log": np.log, "exp": np.exp}
_SUMS = {"+": np.add, "-": np.subtract}
_PRODUCTS = {"*": np.multiply, "/": np.divide}
_SIGNS = {"+": np.positive, "-": np.negative}
_NUMBER = re.compile(r"(\d++\.?+\d*+|\.\d++)([eE][+-]?\d++)?(?![\w.])", re.ASCII)
_SYMBOL = re.compile(r"[-+*/^()]|(sqrt|log|exp)(?=\s*\()")
_LIKE_A_LABEL = re.compile(r"[^\s+\-*/^()]+(\([^()]*\))?(\[[^\]]*\])?")
_MORE_OF_A_LABEL = re.compile(r"[\w.\[]")
_MOST_TOKENS = 250
LONGEST_TEXT = 10_000


@dataclass(frozen=True)
class Label:
    """The value of a parameter."""

    name: str


@dataclass(frozen=True)
class Operation:
    """A function of some expressions."""

    function: Callable[..., Any]
    arguments: tuple["Expression", ...]


Expression = float | Label | Operation


def evaluate(expression: Expression, values: Mapping[str, Any]) -> Any:
    """An expression's value, from numbers or arrays by label. That of log(−1) is not finite."""
    if isinstance(expression, Label):
        return values[expression.name]
    if isinstance(expression, Operation):
        with np.errstate(all="ignore"):
            return expression.function(
                *(evaluate(argument, values) for argument in expression.arguments)
            )
    return np.float64(expression)


def labels_in(expression: Expression) -> set[str]:
    """The labels of the parameters that an expression uses."""
    if isinstance(expression, Operation):
        return set().union(*map(labels_in, expression.arguments))
    return {expression.name} if isinstance(expression, Label) else set()


class Names:
    """The labels that may stand in a text. A blank after a comma makes no difference."""

    def __init__(self, labels: Iterable[str]) -> None:
        self.labels: dict[str, str] = {}
        self._lengths: set[int] = set()
        for label in labels:
            self.add(label)

    def add(self, label: str) -> None:
        self.labels[_squeezed(label)] = label
        self._lengths.add(len(_squeezed(label)))

    def longest_at(self, text: str, start: int) -> str:
        """The longest label that a text has at the position `start`, or ""."""
        for length in sorted(self._lengths, reverse=True):
            found = text[start : start + length]
            if found in self.labels and not _MORE_OF_A_LABEL.match(text, start + len(found)):
                return found
        return ""


def parse(text: str, names: Names) -> Expression:
    """Read a text in which some `names` may stand."""
    advice = "Build it of other derived quantities."
    if len(text) > LONGEST_TEXT:
        raise InputError(f"it has over {LONGEST_TEXT:,} characters. {advice}")
    tokens = list(islice(_tokens(_squeezed(text), names), _MOST_TOKENS + 1))
    if len(tokens) > _MOST_TOKENS:
        raise InputError(f"it has over {_MOST_TOKENS} parts. {advice}")
    if tokens.count("(") > _MOST_TOKENS // 2:
        raise _misplaced(None, "a closing bracket")
    parser = _Parser(tokens)
    expression = parser.sum()
    parser.expect(None, "an operator")
    return expression


def _squeezed(text: str) -> str:
    return re.sub(r",\s+", ",", text)


def _tokens(text: str, names: Names) -> Iterator[str | float | Label]:
    start = 0
    while start < len(text):
        found = text[start]
        if found.isspace():
            pass
        elif found := names.longest_at(text, start):
            yield Label(names.labels[found])
        elif match := _NUMBER.match(text, start):
            yield float(found := match[0])
        elif match := _SYMBOL.match(text, start):
            yield (found := match[0])
        else:
            unknown = shortened((_LIKE_A_LABEL.match(text, start) or [text[start:]])[0])
            advice = suggestion(unknown, names.labels.values())
            raise InputError(f"there is no parameter {unknown!r}. {advice}")
        start += len(found)


class _Parser:
    """A method for each line of the grammar."""

    def __init__(self, tokens: list[str | float | Label]) -> None:
        self._left: list[Any] = [None, *reversed(tokens)]

    def _take(self, symbols: Collection[str]) -> str | None:
        return self._left.pop() if self._left[-1] in symbols else None

    def expect(self, symbol: str | None, wanted: str) -> None:
        if (found := self._left.pop()) != symbol:
            raise _misplaced(found, wanted)

    def sum(self) -> Expression:
        expression = self._product()
        while symbol := self._take(_SUMS):
            expression = Operation(_SUMS[symbol], (expression, self._product()))
        return expression

    def _product(self) -> Expression:
        expression = self._signed()
        while symbol := self._take(_PRODUCTS):
            expression = Operation(_PRODUCTS[symbol], (expression, self._signed()))
        return expression

    def _signed(self) -> Expression:
        if symbol := self._take(_SIGNS):
            return Operation(_SIGNS[symbol], (self._signed(),))
        base = self._atom()
        return Operation(np.power, (base, self._signed())) if self._take(["^"]) else base

    def _atom(self) -> Expression:
        if name := self._take(_FUNCTIONS):
            return Operation(_FUNCTIONS[name], (self._atom(),))
        if self._take(["("]):
            expression = self.sum()
            self.expect(")", "a closing bracket")
            return expression
        if isinstance(found := self._left.pop(), float | Label):
            return found
        raise _misplaced(found, "a number or a parameter")


def _misplaced(found: Any, wanted: str) -> InputError:
    place = "at the end" if found is None else f"before {getattr(found, 'name', found)!r}"
    return InputError(f"{wanted} is missing {place}.")
