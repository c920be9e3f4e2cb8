"""The choices in building a problem that no config key makes."""

from collections.abc import Callable
from dataclasses import dataclass

from pedigibbs.modelling.quantities.observed import ObservedScale
from pedigibbs.modelling.relationships.of_animals import AnimalTerm, relate_animals
from pedigibbs.modelling.relationships.related import Related
from pedigibbs.reading.genotypes.genotypes import MOST_DENSE, Genotypes
from pedigibbs.reading.genotypes.matching.aligning import ReadDosages, read_new_dosages
from pedigibbs.reading.genotypes.reading import read_genotypes
from pedigibbs.reading.inputs.named_columns import NamedColumns


@dataclass(frozen=True)
class Conventions:
    """Choices that no key makes. A stored run resumes with those it began with: see `migrations`.

    Attributes:
        reads_id_files: Whether a file beside a relationship matrix may give its ids.
        scales_latent_priors: Whether the default priors of counts take their scale from the data.
        most_dense_genotypes: Up to so many genotyped animals, their matrix is formed by default.
        nests_many_chains: Whether many chains form superchains, however long they are.
        pairs_rows: Whether rows of one individual may make one record.
        main_effects_first: Whether an interaction gives way to its main effects.
        fills_unneeded_gaps: Whether a hurdle's zeros may lack the columns of its count.
        most_traced_levels: A fixed factor of up to so many levels has its draws kept unasked.
    """

    read_genotypes: Callable[..., Genotypes] = read_genotypes
    read_new_dosages: ReadDosages = read_new_dosages
    observed_scale: Callable[..., ObservedScale] = ObservedScale.of
    named_columns: type[NamedColumns] = NamedColumns
    relate_animals: Callable[[AnimalTerm], Related] = relate_animals
    reads_id_files: bool = True
    scales_latent_priors: bool = True
    most_dense_genotypes: float = MOST_DENSE
    nests_many_chains: bool = True
    pairs_rows: bool = True
    main_effects_first: bool = True
    fills_unneeded_gaps: bool = True
    most_traced_levels: int = 20


TODAY = Conventions()
FOR_SOLVING = Conventions(most_dense_genotypes=8000)
"""Standard errors come from a factor of the equations, which needs that matrix."""
ALWAYS_DENSE = Conventions(most_dense_genotypes=float("inf"))
"""For a model that may meet any kernel, or a coupling. The memory still limits it."""
