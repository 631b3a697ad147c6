"""Array tools for the mesh readers: looking up node numbers, and finding equal rows of them."""

import numpy as np
from numpy.typing import NDArray

from hdg_ocp.io.meshes.contents import damaged
from hdg_ocp.runtime.arrays import Indices

# Bounds the search for the end of a run, so that short runs do not cost quadratic time.
LONGEST_RUN = 4096


class Numbering:
    """Maps the labels that a file gives its nodes or elements to their positions in the file.

    The labels may come in any order and have gaps. ``what`` names the things labelled, for errors.
    """

    def __init__(self, numbers: Indices, what: str = "node") -> None:
        self._order, self._what = np.argsort(numbers), what
        self._sorted = numbers[self._order]
        if (repeated := self._sorted[1:][np.diff(self._sorted) == 0]).size:
            raise damaged(f"{what} {repeated[0]} is defined twice")

    def _places(self, numbers: Indices) -> Indices:
        known = self._sorted
        has_gaps = not known.size or known[-1] - known[0] >= len(known)
        return np.searchsorted(known, numbers) if has_gaps else numbers - known[0]

    def has(self, numbers: Indices) -> NDArray[np.bool_]:
        """For each of some labels, whether the file defines it."""
        if not self._sorted.size:
            return np.zeros(numbers.shape, dtype=bool)
        return self._sorted.take(self._places(numbers), mode="clip") == numbers

    def positions(self, numbers: Indices) -> Indices:
        """The position in the file of each of some labels. An undefined label is refused."""
        if (missing := numbers[~self.has(numbers)]).size:
            raise damaged(f"it uses {self._what} {missing[0]}, which is not defined")
        return self._order[self._places(numbers)]


def leading_run(values: NDArray, head: list[int], width: int) -> NDArray:
    """The first rows of ``width`` entries in a flat array, as long as they begin with ``head``."""
    rows = values[: min(values.size // width, LONGEST_RUN) * width].reshape(-1, width)
    return rows[: np.logical_and.accumulate((rows[:, : len(head)] == head).all(axis=1)).sum()]


def ranges(starts: Indices, sizes: Indices) -> Indices:
    """The ranges of ``sizes`` numbers from ``starts``, one after the other."""
    return np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)


def record_starts(lengths: Indices, place: str) -> Indices:
    """Where the records of a list start, given the length that one would have at each position."""
    from scipy.sparse import csgraph, csr_array  # Slow to load.

    size = len(lengths)
    after = np.arange(size) + np.where(lengths > 0, np.minimum(lengths, size + 1), size + 1)
    links = (np.ones(size), np.minimum(after, size + 1), np.minimum(np.arange(size + 3), size))
    graph = csr_array(links, shape=(size + 2, size + 2))
    starts = csgraph.breadth_first_order(graph, 0, return_predecessors=False).astype(np.int64)
    if starts[-1] != size:
        raise damaged(f"an element in {place} has the wrong number of nodes")
    return starts[:-1]


def row_hashes(rows: Indices) -> NDArray[np.uint64]:
    """A 64-bit hash of each row, which does not depend on the order of the row's entries."""
    sums = np.zeros(len(rows), dtype=np.uint64)
    for column in rows.T:
        mixed = (column + 1).astype(np.uint64)
        for odd in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's multipliers.
            mixed *= np.uint64(odd)
            mixed ^= mixed >> np.uint64(31)
        sums += mixed
    return sums


def repeated(keys: NDArray) -> Indices:
    """The positions of the keys that occur more than once."""
    ordered = np.sort(keys)
    return np.flatnonzero(np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]]))


def number_rows(rows: NDArray) -> tuple[Indices, Indices]:
    """Number the distinct rows. Returns each row's number, and the first row with each number."""
    order = np.lexsort(rows.T)
    ordered = rows[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return numbers, order[is_new]


def equal_rows(rows: Indices) -> list[Indices]:
    """The positions of each set of equal rows, for few distinct rows of small numbers >= 0."""
    keys = rows @ (int(rows.max(initial=0)) + 1) ** np.arange(rows.shape[1])
    return [np.flatnonzero(keys == key) for key in np.unique(keys)]


def number_entities(vertices: Indices) -> tuple[Indices, Indices]:
    """Number the distinct sets of vertices, which lie along the last axis in any order.

    Returns each set's number, and the first set with each number.
    """
    return number_rows(np.sort(vertices.reshape(-1, vertices.shape[-1]), axis=1))


def first_occurrences(vertices: Indices) -> Indices:
    """For each row of vertices, the index of the first row with the same set of vertices.

    Only rows whose hashes collide are compared, which is much faster than sorting all rows.
    """
    first, suspects = np.arange(len(vertices)), repeated(row_hashes(vertices))
    numbers, firsts = number_entities(vertices[suspects])
    first[suspects] = suspects[firsts[numbers]]
    return first
