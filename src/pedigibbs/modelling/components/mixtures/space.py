"""The relationships of a mixture: the space of markers, with each marker as a part."""

from typing import ClassVar

from pedigibbs.modelling.components.relationships.marker_space import MarkerSpace
from pedigibbs.numerics.sparse import Places
from pedigibbs.numerics.trees import pytree


@pytree
class EveryMarker(MarkerSpace):
    """Its `components` are `Dosages`. `animals` and `markers` are the levels of u and of α."""

    title: ClassVar[str] = "the markers of a mixture"

    animals: Places
    markers: Places

    @staticmethod
    def from_space(space: MarkerSpace) -> "EveryMarker":
        """Add the places that compiled code needs."""
        fields = {
            name: getattr(space, name)
            for name in MarkerSpace.__dataclass_fields__
            if name in vars(space)
        }
        animals, markers = (Places.of(space.levels[name]) for name in ("animals", "components"))
        return EveryMarker(**fields, animals=animals, markers=markers)
