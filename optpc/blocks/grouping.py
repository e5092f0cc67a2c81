"""Which unknowns share a block: Kruskal's algorithm, with a limit on the size of a tree."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np

from optpc.blocks.couplings import EDGE, Couplings
from optpc.blocks.groups import Groups
from optpc.blocks.rows import Rows
from optpc.linalg import kernels
from optpc.linalg.arrays import Array, DenseOrSparse
from optpc.linalg.memory import require_memory
from optpc.spelling import option

# Single entries are the best guide for small groups. Beyond the first size they leave groups long
# and thin, so the last rounds join whole groups by their summed couplings. The first round may
# then go up to the second size.
_IN_ONE_ROUND, _IN_A_FIRST_ROUND, _GROWTH_IN_A_ROUND = 16, 32, 4
# The ranking of native/grouping.h: 32 levels for each factor of two, down from the heaviest.
_HEAVIEST, _LEVELS = np.float32(15.5), 1024


def round_limits(size: int) -> list[int]:
    """The limit on a group in each round, ending with `size`."""
    limits = [size]
    while limits[0] > (_IN_ONE_ROUND if len(limits) == 1 else _IN_A_FIRST_ROUND):
        limits.insert(0, -(-limits[0] // _GROWTH_IN_A_ROUND))
    return limits


def strongly_coupled(graph: Couplings, size: int) -> Groups:
    """Groups of at most `size`. A round goes down the edges by weight, and joins all that fit."""
    first, *later = round_limits(size)
    edges = graph.edges
    groups = Groups(labels := _join(edges, np.ones(graph.unknowns, np.int64), first))
    for limit in later:
        edges = _contract(edges, labels, groups.count)
        labels = _join(edges, groups.sizes, limit)
        groups = Groups(labels[groups.labels])
    return groups


def checked_groups(
    blocks: Any,
    A: DenseOrSparse | Rows,
    *,
    hermitian: bool = True,
    least_squares: bool = False,
    shift: float = 0.0,
) -> Groups:
    """The groups that the user's `blocks` stands for: a largest size, or a label for each unknown.

    With labels, only the shape of A is used.
    """
    n = A.shape[1]
    if isinstance(blocks, np.ndarray) and blocks.ndim == 0:
        blocks = blocks.item()
    if not isinstance(blocks, Integral) or isinstance(blocks, bool):
        groups = _labelled(blocks, n)
    elif int(blocks) < 1:
        raise ValueError(
            f"{option('blocks', int(blocks), as_given=True)} is below 1. Pass the size of the "
            "largest block, or one integer label for each unknown."
        )
    elif blocks == 1 or n <= 1:
        return Groups.singletons(n)
    else:
        graph = Couplings(
            Rows.of(A), hermitian=hermitian, least_squares=least_squares, shift=shift, effort=8
        )
        groups = strongly_coupled(graph, min(int(blocks), n))
    require_memory(
        factoring_bytes(groups.offsets[-1], groups.largest, getattr(A, "dtype", float)),
        f"Inverting blocks of up to {groups.largest:,} unknowns",
        f"Pass {option('blocks')} a smaller size, or labels that fewer unknowns share.",
    )
    return groups


def factoring_bytes(entries: float, largest: int, dtype: Any) -> float:
    """The most memory that it takes to invert blocks with so many entries in all."""
    # The kernels store a complex entry as four real ones, and work on two copies of a block.
    words = 4 if np.dtype(dtype).kind == "c" else 1
    return 16.0 * words * (float(entries) + float(largest) ** 2)


def _labelled(blocks: Any, n: int) -> Groups:
    remedy = f"Pass the size of the largest block, or {n} integer labels, one for each unknown."
    if np.ma.is_masked(blocks):
        raise ValueError(f"{option('blocks')} has masked labels. {remedy}")
    try:
        labels = np.asarray(blocks)
    except ValueError:
        raise TypeError(f"{option('blocks')} is a ragged list, not labels. {remedy}") from None
    if labels.ndim == 0:
        raise TypeError(f"{option('blocks', blocks, as_given=True)} is not an integer. {remedy}")
    if labels.dtype.kind not in "iu" and labels.size:
        raise TypeError(f"{option('blocks')} has labels of the type {labels.dtype}. {remedy}")
    if labels.shape != (n,):
        found = f"{len(labels)} labels" if labels.ndim == 1 else f"the shape {labels.shape}"
        raise ValueError(f"{option('blocks')} has {found}, and there are {n} unknowns. {remedy}")
    return Groups(np.unique(labels, return_inverse=True)[1])


def _join(edges: Array, sizes: Array, limit: int) -> Array:
    """A label for each node, numbered in the order of the groups' first nodes."""
    labels: Array
    if kernels.native is not None:
        labels = np.empty(len(sizes), np.int32)
        kernels.native.join(edges, len(edges), len(sizes), sizes, limit, labels)
        return labels
    bits = np.minimum(edges["weight"], _HEAVIEST).view(np.int32) >> 18
    levels = np.minimum((_HEAVIEST.view(np.int32) >> 18) - bits, _LEVELS - 1)
    order = np.argsort(levels.astype(np.int16), kind="stable")
    labels, sizes = np.arange(len(sizes)), sizes.copy()
    # Python's loop sees only the edges that the runs before have not ruled out.
    for run in np.array_split(order, 1 + len(order) // (len(sizes) // 2 + 256)):
        high, low = labels[edges["high"][run]], labels[edges["low"][run]]
        open_ = (high != low) & (sizes[high] + sizes[low] <= limit)
        if not open_.any():
            continue
        parent, size = list(range(len(sizes))), sizes.tolist()
        for a, b in zip(high[open_].tolist(), low[open_].tolist(), strict=True):
            while parent[a] != a:
                a = parent[a]
            while parent[b] != b:
                b = parent[b]
            if a != b and size[a] + size[b] <= limit:
                if size[a] > size[b]:
                    a, b = b, a
                parent[a], size[b] = b, size[a] + size[b]
        roots, sizes = np.array(parent), np.array(size)
        while not np.array_equal(higher := roots[roots], roots):
            roots = higher
        labels = roots[labels]
    _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts)).astype(np.int32)[labels]


def _contract(edges: Array, labels: Array, count: int) -> Array:
    """The edges between groups, each with the summed weight of those that it stands for."""
    if kernels.native is not None:
        merged = np.empty_like(edges)
        return merged[: kernels.native.contract(edges, len(edges), labels, count, merged)]
    a, b = labels[edges["high"]].astype(np.int64), labels[edges["low"]].astype(np.int64)
    between = a != b
    keys = (np.maximum(a, b) * count + np.minimum(a, b))[between]
    keys, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    merged = np.zeros(len(keys), EDGE)
    merged["high"], merged["low"] = np.divmod(keys, count)
    np.add.at(merged["weight"], which, edges["weight"][between])
    return merged[np.lexsort((firsts, merged["high"]))]
