"""The work of forces on μ e_j, where μ = (d+1) min λ is the hat function of a cell's centroid.

No method tests with these fields, so what they leave of the momentum equation is free to tell the
gradient of the pressure. All results are by cell and direction j, and divided by ∫ μ.
"""

from __future__ import annotations

import numpy as np

from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.meshes.cells import Cells
from prstokes_fenicsx.meshes.quadrature import Rule, barycentric, barycentric_gradients


def hat_integrals(cells: Cells) -> Reals:
    """∫ μ over each owned cell."""
    return cells.volumes / (cells.dim + 1)


def hat_values(points: Reals) -> Reals:
    """μ at reference ``points``."""
    return (points.shape[1] + 1) * barycentric(points).min(axis=1)


def _force_work(force: Reals, rule: Rule) -> Reals:
    """∫ f · μ e_j, from f by component and point. Any rule is exact for a uniform force."""
    weights = rule.weights * hat_values(rule.points)
    return (force.reshape(len(force), -1, len(weights)) @ (weights / weights.sum())).T


def stress_work(stress: Reals, frame: Reals, rule: Rule, inverses: Reals) -> Reals:
    """∫ G : ∇(μ e_j), from G by component in ``frame`` and point of a split ``rule``."""
    dim = frame.shape[1]
    slopes = barycentric_gradients(dim)[rule.barycentric.argmin(axis=1)]
    weights = (dim + 1) ** 2 * rule.weights[:, None] * slopes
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
    np.add.at(work, index, forces * hat_values(reference)[:, None])
    return work / hat_integrals(cells)[:, None]
