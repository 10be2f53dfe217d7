"""The weight γ of the penalty on the divergence that goes with multigrid.

A larger γ brings the Schur complement closer to its diagonal, and makes the velocity block harder
for the smoother and for P1, which locks. So it is as small as each cell allows.
"""

from __future__ import annotations

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere, total
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.linear.interface import Linearisation
from prstokes_fenicsx.linear.operators import Operators
from prstokes_fenicsx.spaces.space import Space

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


def _roughness(p1: Space, nu: Reals) -> float:
    """The root mean square by which log ν departs from its mean over the neighbouring cells."""
    logarithm = np.log(nu)
    squares = (logarithm - p1.node_means(logarithm[:, None]).mean(axis=1)) ** 2
    return float(np.sqrt(total(p1.comm, squares) / total(p1.comm, len(squares))))


def for_mass(operators: Operators, model: Linearisation) -> Reals:
    """The penalty that answers the mass term, on each cell."""
    return _MASS * model.mass * operators.cells.edge_lengths.max(axis=1) ** 2


def is_rough(operators: Operators, model: Linearisation) -> bool:
    """Whether friction, mass or the variation of ν is too much for the settings of easy flows."""
    cells = operators.cells
    if not operators.second_order and not operators.is_factored(model.jacobian):
        per_friction = model.scale * cells.width ** (cells.dim - 1)  # Width over the typical ν.
        if anywhere(cells.comm, model.jacobian.friction * per_friction > _STICKY):
            return True
    if model.jacobian.added and anywhere(
        cells.comm, for_mass(operators, model) > _ROUGH * model.nu
    ):
        return True
    return _roughness(operators.spaces.p1, model.nu) > _ROUGHNESS


def gamma(operators: Operators, model: Linearisation, rough: bool, stars: bool) -> Reals:
    """γ on each cell."""
    stretch = (operators.cells.aspect_ratios - _GOOD_SHAPE).clip(0)
    least = _ROUGH if rough else _STARS if stars else _NODES
    # Without bubbles, Crouzeix-Raviart's inf-sup constant does not depend on the cells' shape.
    bubbles = operators.second_order or operators.is_factored(model.jacobian)
    return np.minimum(least + (stars and bubbles) * _PER_ASPECT * stretch, _LARGEST)
