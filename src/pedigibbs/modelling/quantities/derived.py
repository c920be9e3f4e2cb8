"""`[derived]`: quantities that are worked out from the parameters, at every draw."""

from collections import ChainMap
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pedigibbs.errors import InputError, SettingError
from pedigibbs.reading.inputs.expressions import Expression, Names, evaluate, labels_in, parse

_RELATIVE_STEP = 1e-6


@dataclass(frozen=True)
class Derived:
    """The `expressions`, under labels such as "derived(ratio)". Each may use earlier ones."""

    expressions: dict[str, Expression] = field(default_factory=dict)

    @staticmethod
    def of(texts: Mapping[str, str], parameters: Collection[str]) -> "Derived":
        """Parse the config's `[derived]` table, for a model with some parameters."""
        expressions: dict[str, Expression] = {}
        names = Names(parameters)
        for name, text in texts.items():
            try:
                expression = parse(text, names)
            except InputError as error:
                raise SettingError(("derived", name), str(error)) from None
            if not labels_in(expression):
                raise SettingError(("derived", name), "it names no parameter.")
            expressions[f"derived({name})"] = expression
            names.add(f"derived({name})")
        return Derived(expressions)

    def values(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Each quantity that the parameters give, if it is finite throughout."""
        found: dict[str, Any] = {}
        known = ChainMap(found, dict(parameters))
        for name, expression in self.expressions.items():
            if all(label in known for label in labels_in(expression)):
                value = evaluate(expression, known)
                found |= {name: value} if np.isfinite(value).all() else {}
        return found

    def warnings(self, found: Collection[str]) -> list[str]:
        """A warning for each derived quantity that is not among those `found`."""
        advice = "Look for the root or the log of a value below 0, or a division by 0."
        lacking = (name for name in self.expressions if name not in found)
        return [
            f"{name} is left out, since it is not always a number. {advice}" for name in lacking
        ]

    def slopes(self, parameters: Mapping[str, float]) -> dict[str, dict[str, float]]:
        """For each quantity, its derivatives by the parameters that change it."""
        slopes: dict[str, dict[str, float]] = {name: {} for name in self.values(parameters)}
        used = set().union(*map(labels_in, self.expressions.values())) & parameters.keys()
        for parameter in sorted(used):
            step = _RELATIVE_STEP * (abs(parameters[parameter]) or 1)
            around = {**parameters, parameter: parameters[parameter] + np.array([-step, step])}
            moved = self.values(around)
            for name, by_parameter in slopes.items():
                if np.ndim(values := moved.get(name, np.full(2, np.nan))):
                    by_parameter[parameter] = (values[1] - values[0]) / (2 * step)
        return slopes
