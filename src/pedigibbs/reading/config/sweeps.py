"""The config of `sweep`. docs/studies.md describes every key."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, model_validator

from pedigibbs.reading.config.fields import Count, Positive, Section, Seed

Word = Annotated[str, Field(pattern=r"^\w[\w.,:+=/@-]*$", max_length=200)]
"""Text that is safe in a job script."""
OptionName = Annotated[str, Field(pattern=r"^[a-z][a-z-]*$")]
"""The name of an option of `sbatch`, without the hyphens in front."""
OptionText = Annotated[str, Field(pattern=r"^[\w(\[][\w .,:+=/@|&*?()\[\]-]*$", max_length=200)]
"""The value of an option of `sbatch`, such as `a100|h100`. It is safe between single quotes."""
Name = Annotated[str, Field(pattern=r"^\w[\w.+-]*$", max_length=80)]
"""Text that is safe as a file's name."""


class Analysis(Section):
    """One way to analyse each replicate."""

    genotypes: bool = True
    method: Literal["fit", "reml", "blup"] = "fit"
    set: dict[str, Any] = {}
    priors_from: str | None = None
    prior_df: Positive | None = None
    prior_shift: float = 0


class Executor(Section):
    """Where a sweep's tasks run."""

    kind: Literal["local", "slurm"] = "local"
    workers: Count | None = None
    cpus: Count = 1
    attempts: Count = 3
    tasks_per_job: Count = 1
    batch: Literal["auto"] | Count = "auto"
    minutes: Count = 60
    memory_gb: Positive | None = None
    partition: Word | None = None
    options: dict[OptionName, StrictBool | OptionText | int] = {}

    @model_validator(mode="after")
    def _check(self) -> Self:
        for flag in ("parsable", "quiet", "test-only", "wait"):
            if self.options.get(flag):
                raise ValueError(
                    f"with the option `{flag}`, a sweep could not follow its jobs, so remove it"
                )
        return self


class Sweep(Section):
    """Replicates × a grid of settings × analyses.

    Any files that `simulation` and `base` name have been read in.
    """

    replicates: Count = 1
    seed: Seed = 1
    simulation: dict[str, Any] | None = None
    base: dict[str, Any]
    analyses: Annotated[dict[Name, Analysis], Field(min_length=1)] = {"fit": Analysis()}
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    executor: Executor = Executor()

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = list(self.analyses)
        if len({name.casefold() for name in names}) < len(names):
            raise ValueError(
                "the names of analyses become those of files, "
                "so must differ in more than letter case"
            )
        for key, values in self.grid.items():
            if any(value in values[:index] for index, value in enumerate(values)):
                raise ValueError(f"grid.{key} lists a value twice")
        for index, (name, analysis) in enumerate(self.analyses.items()):
            if analysis.priors_from is None and (analysis.prior_df or analysis.prior_shift):
                raise ValueError(
                    f"analyses.{name}: `prior_df` and `prior_shift` go with `priors_from`"
                )
            if analysis.priors_from is None:
                continue
            if analysis.priors_from not in names[:index]:
                raise ValueError(
                    f"analyses.{name}: `priors_from` must name an analysis listed before it"
                )
            is_fit = self.analyses[analysis.priors_from].method == "fit"
            from_estimates = analysis.prior_shift or not is_fit
            if from_estimates and not analysis.prior_df:
                raise ValueError(f"analyses.{name}: priors from point estimates need `prior_df`")
        return self
