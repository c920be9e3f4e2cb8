"""The tables that say how a posterior is sampled."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from pedigibbs.reading.config.fields import Count, Matrix, NotNegative, Positive, Section, Seed


class Start(Section):
    """The covariances at which every chain starts, under the names that `[priors]` gives them."""

    genetic: Matrix | None = None
    random: dict[str, Matrix] = {}
    residual: Matrix | None = None

    @model_validator(mode="before")
    @classmethod
    def _gather_random_columns(cls, table: Any) -> Any:
        """`dam = 40` stands for `random.dam = 40`, as it does in a simulation's `[covariances]`."""
        if not isinstance(table, dict) or not isinstance(table.get("random", {}), dict):
            return table
        known = {key: value for key, value in table.items() if key in cls.model_fields}
        columns = {key: value for key, value in table.items() if key not in known}
        return known | {"random": known.get("random", {}) | columns}

    def by_key(self) -> dict[tuple[str, ...], list[list[float]]]:
        """The matrices that are given, each under a key such as ("random", "dam")."""
        matrices: dict[tuple[str, ...], Any] = {("genetic",): self.genetic}
        matrices |= {("random", column): matrix for column, matrix in self.random.items()}
        matrices[("residual",)] = self.residual
        return {key: matrix for key, matrix in matrices.items() if matrix is not None}


class Sampler(Section):
    """How the posterior is sampled, and for how long."""

    kernel: Literal["auto", "gibbs", "collapsed", "rotated"] = "auto"
    plan: Literal["auto", "cpu", "accelerator"] = "auto"
    chains: Count = 4
    superchains: Annotated[int, Field(ge=2)] | None = None
    seed: Seed = 1
    target_ess: Positive = 400
    warmup: Annotated[int, Field(ge=0)] | None = None
    draws: Count | None = None
    thin: Count = 1
    max_draws: Count = 100_000
    precision: Literal["float64", "float32"] = "float64"
    interweave: bool = True
    memory_gb: Positive | None = None
    checkpoint_seconds: NotNegative = 30
    distributed: bool = False
    start: Start | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.superchains and (self.chains % self.superchains or self.chains == self.superchains):
            raise ValueError("`chains` must be a multiple of `superchains`, and larger")
        if self.kernel == "collapsed" and self.precision == "float32":
            raise ValueError(
                'the collapsed kernel needs float64; use kernel = "gibbs" with float32'
            )
        return self


class Coupling(Section):
    """The size of a coupling study."""

    pairs: Count = 100
    lag: Count | None = None
    tolerance: Positive = 1e-3
    max_rounds: Count = 20_000
