"""Whether thin cells have locked the method ``"symmetric"``.

E adds bubbles to a piecewise linear function, and on a thin cell their energy grows with the square
of its aspect ratio. That belongs to the method's definition. It does no harm where the flow needs
few bubbles, as along a straight duct, so the mesh alone cannot tell.
"""

from __future__ import annotations

import numpy as np

from prstokes_fenicsx._base.parallel import total, warn
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.equations.system import WeakForm
from prstokes_fenicsx.meshes.cells import Cells

#: A cell is thin from this ratio of its diameter to its least height. That of a cube's six
#: tetrahedra is 2.4, and few cells of an isotropic mesh generator exceed it.
_THIN = 5
#: The share of the energy in bubbles from which the velocity was measured to be 10% off or more,
#: unless a singularity of the data holds that energy.
_LOCKED = 0.1


def _aspect_ratios(cells: Cells) -> Reals:
    ends = np.triu_indices(cells.dim + 1, 1)
    edges = np.linalg.norm(cells.corners[:, ends[0]] - cells.corners[:, ends[1]], axis=2)
    widest = np.linalg.norm(cells.facet_vectors, axis=2).max(axis=1)
    return edges.max(axis=1) * widest / (cells.dim * cells.volumes)


def warn_of_locking(weak_form: WeakForm, Q: Reals, nu: Reals, energy: float) -> None:
    """Warn if the bubbles of thin cells hold much of the flow's ``energy``.

    Args:
        weak_form: The problem.
        Q: The strain at its quadrature points.
        nu: ν there.
        energy: The dissipation of all terms on all ranks.
    """
    method, cells, weights = (
        weak_form.discretisation.method,
        weak_form.discretisation.cells,
        weak_form.rule.weights,
    )
    if method.viscous == method.unknowns:
        return
    thin, shape = _aspect_ratios(cells) > _THIN, (cells.count, len(weights))
    # E keeps the mean of the gradient on each cell, so the rest is the bubbles'.
    bubbles = Q.reshape(len(Q), *shape)[:, thin]
    bubbles -= (bubbles @ weights)[..., None]
    density = nu.reshape(shape)[thin] * (bubbles**2).sum(axis=0)
    if total(cells.comm, cells.volumes[thin] * (density @ weights)) > _LOCKED * energy:
        warn(
            f'The method "symmetric" locks on the thin cells of this mesh: over {_LOCKED:.0%} of '
            "the dissipation is in their bubbles, so the flow may be several times too slow and "
            'its forces too large. Use method="conforming", which does not lock.'
        )
