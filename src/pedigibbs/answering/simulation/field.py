"""A simulated field, whose plots are filled row by row. Each year begins a new row."""

import numpy as np

from pedigibbs.reading.config.programme import Programme


class SimulatedField:
    """Plot effects with an autoregression along the rows and another along the columns."""

    def __init__(self, programme: Programme, rng: np.random.Generator) -> None:
        assert programme.field and programme.covariances.plot
        self.rng = rng
        self.columns = programme.field.columns
        self.between_rows, between_columns = programme.field.correlations
        steps = np.abs(np.subtract.outer(*[np.arange(self.columns)] * 2))
        self.column_root = np.linalg.cholesky(between_columns**steps)
        self.trait_root = np.linalg.cholesky(programme.covariances.plot)
        self.rows = 0
        self.last = self._fresh_row()

    def _fresh_row(self) -> np.ndarray:
        normal = self.rng.normal(size=(len(self.trait_root), self.columns))
        return self.trait_root @ normal @ self.column_root.T

    def plant(self, count: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The effects of some new plots in random order, (traits, plots), and their positions."""
        rows = [np.zeros((len(self.last), 0))]
        for _ in range(-(-count // self.columns)):
            innovation = np.sqrt(1 - self.between_rows**2) * self._fresh_row()
            self.last = self.between_rows * self.last + innovation
            rows.append(self.last)
        plots = self.rng.permutation(count)
        places = {"row": self.rows + 1 + plots // self.columns, "column": 1 + plots % self.columns}
        self.rows += len(rows) - 1
        return np.hstack(rows)[:, plots], places
