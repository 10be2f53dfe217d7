"""Whether thin cells have locked the method ``"symmetric"``.

E adds bubbles to a piecewise linear function, and on a thin cell their energy grows with the square
of its aspect ratio. That belongs to the method's definition. It does no harm where the flow needs
few bubbles, as along a straight duct, so the mesh alone cannot tell.
"""

from __future__ import annotations

from prstokes_fenicsx._base.parallel import total, warn
from prstokes_fenicsx.nonlinear.iterate import Iterate

#: A cell is thin from this ratio of its diameter to its least height. That of a cube's six
#: tetrahedra is 2.4, and few cells of an isotropic mesh generator exceed it.
_THIN = 5
#: The share of the energy in bubbles from which the velocity was measured to be 10% off or more,
#: unless a singularity of the data holds that energy.
_LOCKED = 0.1


def warn_of_locking(state: Iterate) -> None:
    """Warn if the bubbles of thin cells hold much of the flow's dissipation."""
    discretisation, weights = state.system.discretisation, state.system.viscous.rule.weights
    cells, Q = discretisation.cells, state.viscous.Q
    if discretisation.viscous is discretisation.unknowns or state.is_rigid():
        return
    thin, shape = cells.aspect_ratios > _THIN, (cells.count, len(weights))
    # E keeps the mean of the gradient on each cell, so the rest is the bubbles'.
    bubbles = Q.reshape(len(Q), *shape)[:, thin]
    bubbles -= (bubbles @ weights)[..., None]
    density = state.viscous.nu.reshape(shape)[thin] * (bubbles**2).sum(axis=0)
    if total(cells.comm, cells.volumes[thin] * (density @ weights)) > _LOCKED * state.energy():
        warn(
            f'The method "symmetric" locks on the thin cells of this mesh: over {_LOCKED:.0%} of '
            "the dissipation is in their bubbles, so the flow may be several times too slow and "
            'its forces too large. Use method="conforming", which does not lock.'
        )
