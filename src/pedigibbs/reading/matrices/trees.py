"""A phylogeny in Newick or Nexus format, which DendroPy reads."""

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pedigibbs.errors import InputError, counted, listing
from pedigibbs.reading.config import RelationshipFile
from pedigibbs.reading.inputs.ids import spell_like
from pedigibbs.reading.inputs.text import first_bytes, stream_lines
from pedigibbs.reading.matrices.symmetric import first_repeat

_BYTES_TO_JUDGE = 2000
_START = re.compile(r"\s*(\[[^\]]*\]\s*)*(\(|#nexus)", re.IGNORECASE)
_SUFFIXES = {".nwk", ".newick", ".tre", ".tree", ".treefile", ".nex", ".nexus"}
_CALLS_FOR_A_LEVEL = 3


class Phylogeny(NamedTuple):
    """The nodes of a tree, each after its parent. The first is the root.

    Attributes:
        lengths: That of the branch above each node. The root's is 0.
        labels: Each tip's name, and "" for the other nodes.
    """

    parents: np.ndarray
    lengths: np.ndarray
    labels: np.ndarray


def is_tree(source: Any) -> bool:
    """Whether a relationship's `file` holds a tree, by its name or by how it starts."""
    if not isinstance(source, str | os.PathLike):
        return False
    start = first_bytes(Path(source), _BYTES_TO_JUDGE).decode("ascii", "ignore").replace("\0", "")
    return Path(source).suffix.lower() in _SUFFIXES or bool(_START.match(start))


def read_tree(
    settings: RelationshipFile, key: str, known_ids: np.ndarray, notes: list[str]
) -> Phylogeny:
    """The one tree of a file, with its tips spelled as in `known_ids`."""
    path = Path(settings.file)
    text = "\n".join(stream_lines(path, settings.format.encoding, f"{key}.format", notes))
    nodes = list(_parsed(text, path).preorder_node_iter())
    number = {node: at for at, node in enumerate(nodes)}
    parents = np.array([0, *(number[node.parent_node] for node in nodes[1:])])
    lengths = np.array([0.0, *(_length(node, path) for node in nodes[1:])])
    tips = [node for node in nodes if node.is_leaf()]
    if len(tips) < 2 or not lengths.any():
        raise InputError(f"{path}: a tree needs two or more tips, and branches of some length.")
    labels = np.full(len(nodes), "", object)
    labels[[number[tip] for tip in tips]] = _tip_labels(tips, path, known_ids, notes)
    return Phylogeny(parents, lengths, labels)


def _parsed(text: str, path: Path) -> Any:
    import dendropy

    schema = "nexus" if "#nexus" in text[:_BYTES_TO_JUDGE].lower() else "newick"
    try:
        with _deep_recursion(text.count("(")):
            trees = dendropy.TreeList.get(
                data=text,
                schema=schema,
                preserve_underscores=True,
                case_sensitive_taxon_labels=True,
                taxon_namespace=dendropy.TaxonNamespace(is_case_sensitive=True),
            )
    except Exception as error:  # DendroPy's errors have no common base.
        cause = " ".join(str(getattr(error, "message", error)).split()).partition(". ")[0]
        line = f", line {error.line_num}" if hasattr(error, "line_num") else ""
        raise InputError(
            f"{path}{line}: this is no tree in {schema.title()} format ({cause[:200]}). "
            "Write it again, as with ape's write.tree."
        ) from None
    if len(trees) != 1:
        raise InputError(f"{path}: this holds {counted(len(trees), 'tree')}. Give a file of one.")
    return trees[0]


@contextmanager
def _deep_recursion(levels: int) -> Iterator[None]:
    """DendroPy calls itself for each nested bracket, and a ladder of species has thousands."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + _CALLS_FOR_A_LEVEL * levels)
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def _length(node: Any, path: Path) -> float:
    length = node.edge.length
    if length is not None and 0 <= length < math.inf:
        return float(length)
    below = listing([tip.taxon.label for tip in node.leaf_iter() if tip.taxon], 3)
    if length is None:
        raise InputError(
            f"{path}: the branch to {below} has no length. Give every branch one, as with ape's "
            "compute.brlen."
        )
    raise InputError(
        f"{path}: the branch to {below} has a length of {length:g}. Set it to 0 or more."
    )


def _tip_labels(tips: list[Any], path: Path, known_ids: np.ndarray, notes: list[str]) -> np.ndarray:
    """In Newick, an underscore stands for a space. So either matches the other."""
    if not all(tip.taxon and tip.taxon.label.strip() for tip in tips):
        raise InputError(f"{path}: a tip has no name. Name every tip, or prune it.")
    known = {name.replace(" ", "_"): name for name in known_ids}
    known |= {name: name for name in known_ids}
    typed = [tip.taxon.label for tip in tips]
    typed = [known.get(name, known.get(name.replace(" ", "_"), name)) for name in typed]
    labels = spell_like(known_ids, typed, np.ones(len(typed), int), str(path), notes)
    if (repeat := first_repeat(labels)) is not None:
        raise InputError(f"{path}: two tips are named {labels[repeat]!r}. Give each its own name.")
    return labels
