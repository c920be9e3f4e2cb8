"""Kinds of relationship among the levels of any column: by their markers, or as a product."""

from typing import ClassVar

from pedigibbs.modelling.model.relationship import Kind
from pedigibbs.registry import Keys


class ByMarkers(Kind):
    """G among a column's levels, from their own allele frequencies."""

    title: ClassVar[str] = "genomic relationships"
    keys: ClassVar[Keys] = Keys(optional=("genotypes", "column"))
    makes_levels: ClassVar[bool] = True


class Product(Kind):
    """Two levels of crossed columns are related by the product of their parts' relationships."""

    title: ClassVar[str] = "a product of relationships"
    makes_levels: ClassVar[bool] = True
