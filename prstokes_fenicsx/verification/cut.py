"""Exact integration across a vertical line that cuts the cells of a mesh of triangles."""

from __future__ import annotations

import numpy as np

from prstokes_fenicsx._base.types import Reals


def left_fractions(corners: Reals, position: float) -> Reals:
    """The part of each triangle's area that lies at x < ``position``."""
    low, middle, high = np.sort(corners[..., 0], axis=1).T
    # The line cuts a small triangle off the leftmost corner or off the rightmost one.
    with np.errstate(divide="ignore", invalid="ignore"):
        left = (position - low) ** 2 / ((middle - low) * (high - low))
        right = (high - position) ** 2 / ((high - middle) * (high - low))
    return np.select(
        [position <= low, position >= high, position <= middle], [0.0, 1.0, left], 1 - right
    )


def line_rule(n: int, position: float) -> tuple[Reals, Reals]:
    """Points and weights on x = ``position`` in the crossed unit square of ``n`` squares a side.

    Two Gauss points lie between each crossing of an edge and the next, so the rule is exact for
    functions that are cubic on each cell, continuous or not.
    """
    offset = position * n % 1
    crossings = np.add.outer(np.arange(n), np.unique([0, offset, 1 - offset])).ravel()
    ends = np.unique(np.append(crossings, n)) / n
    centres, halves = (ends[1:, None] + ends[:-1, None]) / 2, np.diff(ends)[:, None] / 2
    nodes, weights = np.polynomial.legendre.leggauss(2)
    y = (centres + halves * nodes).ravel()
    return np.column_stack([np.full_like(y, position), y]), (halves * weights).ravel()
