"""How the levels of a term are related. `model/relationship.py` says what each kind offers."""

from pedigibbs.modelling.components.relationships.additive import Additive
from pedigibbs.modelling.components.relationships.dense import Dense
from pedigibbs.modelling.components.relationships.marker_space import MarkerSpace
from pedigibbs.modelling.components.relationships.single_step import SingleStep
from pedigibbs.modelling.components.relationships.sparse_inverse import SparseInverse
from pedigibbs.modelling.components.relationships.unrelated import Unrelated

__all__ = ["Additive", "Dense", "MarkerSpace", "SingleStep", "SparseInverse", "Unrelated"]
