"""Handing graphs to `scipy.sparse.csgraph`."""

from typing import Any

import numpy as np
import scipy.sparse


def as_graph(links: Any) -> scipy.sparse.csr_array:
    """A sparse matrix with 32-bit indices, since older SciPy takes no others."""
    graph = scipy.sparse.csr_array(links)
    graph.indices = graph.indices.astype(np.int32)
    graph.indptr = graph.indptr.astype(np.int32)
    return graph
