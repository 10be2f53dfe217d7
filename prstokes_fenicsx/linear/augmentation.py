"""The weight γ of the penalty on the divergence that goes with multigrid.

A larger γ brings the Schur complement closer to its diagonal, and makes the velocity block harder
for the smoother and for P1, which locks. So it is as small as each cell allows.
"""

from __future__ import annotations

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere, total
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.linear.interface import Linearisation, Matrices

#: γ on good cells: with a smoother on single nodes, with one on stars, and with a rough viscosity.
#: Each is at a flat minimum of the time, on cavities and on stiff inclusions.
_NODES, _STARS, _ROUGH = 1.0, 2.0, 10.0
#: The roughness from which a viscosity counts as rough. Power laws stay below it on fine meshes;
#: yield stresses and inclusions are at two to five times as much.
_ROUGHNESS = 0.3
#: Friction acts through E, and ties a Crouzeix-Raviart node to many others. Single nodes cannot
#: relax that once the cells are this many slip lengths wide.
_STICKY = 100
#: The aspect ratio up to which a cell is good; the tetrahedra of a cube have 2.4.
_GOOD_SHAPE = 2.5
#: γ gains so much for each further unit of the aspect ratio, which the inf-sup constant loses...
_PER_ASPECT = 2.0
#: ...up to here. Beyond it the lines no longer relax the penalty.
_LARGEST = 1e3
#: A mass term m acts on a cell of diameter h like a viscosity m h². This γ for it cuts the
#: iterations of a time step in a vessel to a quarter, as does anything from 10 to 100.
_MASS = 30.0


def _roughness(matrices: Matrices, nu: Reals) -> float:
    """The root mean square by which log ν departs from its mean over the neighbouring cells."""
    comm, logarithm = matrices.cells.comm, np.log(nu)
    squares = (logarithm - matrices.neighbourhood_means(logarithm)) ** 2
    return float(np.sqrt(total(comm, squares) / total(comm, len(squares))))


def for_mass(matrices: Matrices, step: Linearisation) -> Reals:
    """The penalty that answers the mass term, on each cell."""
    return _MASS * step.mass * matrices.cells.edge_lengths.max(axis=1) ** 2


def is_rough(matrices: Matrices, step: Linearisation) -> bool:
    """Whether friction, mass or the variation of ν is too much for the settings of easy flows."""
    cells = matrices.cells
    if not matrices.second_order and not matrices.is_factored(step.assembled):
        per_friction = step.scale * cells.width ** (cells.dim - 1)  # Width over the typical ν.
        sticky = [(wall.nu * per_friction > _STICKY).any() for wall in step.tangents[1:]]
        if anywhere(cells.comm, sticky):
            return True
    if step.assembled and anywhere(cells.comm, for_mass(matrices, step) > _ROUGH * step.nu):
        return True
    return _roughness(matrices, step.nu) > _ROUGHNESS


def gamma(matrices: Matrices, step: Linearisation, rough: bool, stars: bool) -> Reals:
    """γ on each cell."""
    stretch = (matrices.cells.aspect_ratios - _GOOD_SHAPE).clip(0)
    least = _ROUGH if rough else _STARS if stars else _NODES
    # Without bubbles, Crouzeix-Raviart's inf-sup constant does not depend on the cells' shape.
    bubbles = matrices.second_order or matrices.is_factored(step.assembled)
    return np.minimum(least + (stars and bubbles) * _PER_ASPECT * stretch, _LARGEST)
