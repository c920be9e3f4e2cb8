"""Independent sets and colourings of large sparse graphs, without a loop over nodes."""

import numpy as np
import scipy.sparse as sp


def adjacency(matrix: sp.sparray) -> sp.csr_array:
    """The undirected graph, without self loops, of a square matrix's stored entries."""
    entries = sp.coo_array(matrix)
    apart = entries.row != entries.col
    edges = sp.csr_array((np.ones(apart.sum(), bool), (entries.row[apart], entries.col[apart])), matrix.shape)
    return sp.csr_array(edges + edges.T)


def independent_set(graph: sp.csr_array, candidates: np.ndarray) -> np.ndarray:
    """A maximal set of candidates of which no two are neighbours, favouring low degrees (Luby 1986).

    Both `candidates` and the result are masks over the nodes.
    """
    size = graph.shape[0]
    degree = np.diff(graph.indptr).astype(np.int64)
    # Ties are broken by a fixed scramble. In index order, a chain would take a pass for each node.
    priority = degree * 2**32 + np.arange(size, dtype=np.int64) * 2654435761 % 2**32
    node, neighbour = np.repeat(np.arange(size, dtype=np.int32), degree), graph.indices
    undecided, chosen = candidates.copy(), np.zeros(size, bool)
    while undecided.any():
        both = undecided[node] & undecided[neighbour]
        node, neighbour = node[both], neighbour[both]
        winners = undecided.copy()
        winners[node[priority[neighbour] < priority[node]]] = False
        chosen |= winners
        undecided &= ~winners
        undecided[neighbour[winners[node]]] = False
    return chosen


def colour(graph: sp.csr_array) -> list[np.ndarray]:
    """Split the nodes into sets that hold no two neighbours. The first sets are the largest."""
    nodes, colours = np.arange(graph.shape[0]), []
    while len(nodes):
        chosen = independent_set(graph, np.ones(len(nodes), bool))
        colours.append(nodes[chosen])
        nodes, graph = nodes[~chosen], graph[~chosen][:, ~chosen]
    return colours
