"""The work of forces on μ e_j, where μ = (d+1) min λ is the hat function of a cell's centroid.

No method tests with these fields, so what they leave of the momentum equation is free to tell the
gradient of the pressure. All works are (cells, directions), and divided by ∫ μ.
"""

from __future__ import annotations

import numpy as np

from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.meshes.cells import Cells
from prstokes_fenicsx.meshes.quadrature import Rule
from prstokes_fenicsx.spaces.bubbles import hat_gradients, hats
from prstokes_fenicsx.spaces.element import Element


def hat_integrals(cells: Cells) -> Reals:
    """∫ μ over each owned cell."""
    return cells.volumes / (cells.dim + 1)


def values_with_bubble(element: Element, points: Reals) -> Reals:
    """``element.values`` with one more node, for μ."""
    bubble = np.einsum("q,aj->qaj", hats(points)[:, 0], np.eye(element.dim))
    return np.concatenate([element.values(points), bubble[:, :, None]], axis=2)


def gradients_with_bubble(element: Element, points: Reals) -> Reals:
    """``element.gradients`` with that node."""
    bubble = np.einsum("qb,aj->qabj", hat_gradients(points)[:, 0], np.eye(element.dim))
    return np.concatenate([element.gradients(points), bubble[:, :, :, None]], axis=3)


def _force_work(force: Reals, rule: Rule) -> Reals:
    """∫ f · μ e_j, from f as (dim, points). Any rule is exact for a uniform force."""
    weights = rule.weights * hats(rule.points)[:, 0]
    return (force.reshape(len(force), -1, len(weights)) @ (weights / weights.sum())).T


def stress_work(stress: Reals, frame: Reals, rule: Rule, inverses: Reals) -> Reals:
    """∫ G : ∇(μ e_j), from G as (components in ``frame``, points of a split ``rule``)."""
    dim = frame.shape[1]
    weights = (dim + 1) * rule.weights[:, None] * hat_gradients(rule.points)[:, 0]
    moments = stress.reshape(len(frame), len(inverses), len(weights)) @ weights
    physical = (moments.transpose(1, 0, 2) @ inverses).reshape(-1, len(frame) * dim)
    return physical @ frame.transpose(0, 2, 1).reshape(-1, dim)


def load_work(data: Reals, rule: Rule, inverses: Reals) -> Reals:
    """The work of a force or a stress, whose ``data`` have the points on their last axis."""
    if data.ndim == 2:
        return _force_work(data, rule)
    dim = len(data)
    return stress_work(data, np.eye(dim * dim).reshape(-1, dim, dim), rule, inverses)


def point_work(cells: Cells, index: Indices, reference: Reals, forces: Reals) -> Reals:
    """Σ F · μ e_j for ``forces`` at the points ``reference`` of the cells ``index``."""
    work = np.zeros((cells.count, cells.dim))
    np.add.at(work, index, forces * hats(reference)[:, :1])
    return work / hat_integrals(cells)[:, None]
