"""A problem's boundary conditions, placed on its mesh, and their present data."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Literal

import numpy as np

from prstokes_fenicsx._parallel import anywhere, largest, on_all_ranks
from prstokes_fenicsx._types import Indices, Mask, Reals
from prstokes_fenicsx.boundary.balance import balanced
from prstokes_fenicsx.boundary.conditions import Condition, Pressure, Slip, Traction, Velocity
from prstokes_fenicsx.boundary.constraints import constraints
from prstokes_fenicsx.boundary.facets import Boundary
from prstokes_fenicsx.boundary.flatness import WALL, flatness
from prstokes_fenicsx.boundary.normals import Normals
from prstokes_fenicsx.boundary.pieces import Pieces
from prstokes_fenicsx.fields.field import Field
from prstokes_fenicsx.fields.material import Material
from prstokes_fenicsx.geometry.quadrature import Rule, facet_vertices, simplex_rule
from prstokes_fenicsx.laws import Friction
from prstokes_fenicsx.spaces.constraints import Constraints
from prstokes_fenicsx.spaces.space import Space

#: A part of the boundary: the slip walls, the flat ones among them, or the openings.
Part = Literal["slip", "flat", "opening"]


@dataclass(frozen=True)
class GivenVelocity:
    """The Dirichlet data on each boundary facet: at its vertices and edges, then its mean.

    Attributes:
        conditions: The boundary conditions.
        parts: The facets of the unnamed walls, then of each ``Velocity`` in the user's order.
        values: The data, by facet, node and component.
        speed: Their largest component on all ranks.
    """

    conditions: BoundaryConditions
    parts: list[Mask]
    values: Reals
    speed: float

    def lift(self, space: Space, means: bool = True) -> Reals:
        """The owned array that has the data at the Dirichlet nodes and zero elsewhere.

        Where conditions meet, a zero velocity wins, and otherwise the last one; but a flat slip
        wall stays tight. Without ``means``, the nodes of facets are left out.
        """
        lift, still = np.zeros((space.owned, space.dim)), np.zeros(space.owned, dtype=bool)
        for mask in self.parts if self.speed else []:
            wanted = slice(None if means else -1)
            nodes = self.conditions.boundary.nodes(space, mask)[:, wanted]
            counts = space.count(nodes)[: space.owned]
            sums = space.accumulate(nodes, self.values[mask][:, space.basis.roles[wanted]])
            on = np.flatnonzero((counts > 0) & ~still)
            lift[on] = sums[on] / counts[on, None]
            still[on] = np.abs(lift[on]).max(axis=1) <= 1e-12 * self.speed
        flat = self.conditions.normals(space, "flat") if self.speed else None
        return lift if flat is None else flat.tangential(lift)


class BoundaryConditions:
    """The conditions on the boundary.

    Attributes:
        fixed: The facets with a given velocity, unnamed walls included.
        slip: The facets of ``Slip`` conditions.
        opening: The facets of ``Pressure`` conditions.
        free: The facets of ``Traction`` conditions.
        frictions: The facets and law of each ``Slip`` that may have friction.
        pieces: The connected pieces of the domain.
        closed: For each piece, whether its pressure is determined only up to a constant.
        rule: The quadrature rule on facets.
        degree: Its degree.
    """

    def __init__(self, boundary: Boundary, bcs: Iterable[Condition], degree: int | None) -> None:
        self.boundary, self.comm = boundary, boundary.comm
        self._conditions = conditions = self._placed(bcs)

        def facets(kind: type) -> Mask:
            masks = [mask for bc, mask in conditions if isinstance(bc, kind)]
            return np.any([np.zeros(boundary.count, dtype=bool), *masks], axis=0)

        self.slip, self.opening, self.free = facets(Slip), facets(Pressure), facets(Traction)
        self.fixed = ~(self.slip | self.opening | self.free)
        self._walls = self.fixed & ~facets(Velocity)
        self.pieces = Pieces(boundary.cr)
        self.closed = ~self.touches(self.opening | self.free)
        self.degree = max(10, degree or 0)
        self.rule: Rule = simplex_rule(boundary.cells.dim - 1, self.degree)
        self._bind()

    def moved(self, boundary: Boundary) -> BoundaryConditions:
        """The same conditions on the same facets of the ``boundary`` of the moved mesh."""
        twin = copy.copy(self)
        twin.boundary, twin.pieces = boundary, self.pieces.moved(boundary.cells)
        twin._bind()
        return twin

    def _bind(self) -> None:
        """Set up all that depends on the coordinates."""
        cells = self.boundary.cells
        self._velocities: list[tuple[Mask, Field]] = []
        self._tractions: list[tuple[Mask, Field]] = []
        self.frictions: list[tuple[Mask, Material]] = []
        for bc, mask in self._conditions:
            if not isinstance(bc, Slip):
                shape = () if isinstance(bc, Pressure) else (cells.dim,)
                field = Field(bc.value, cells, shape, f"The value of {type(bc).__name__}")
                group = self._velocities if isinstance(bc, Velocity) else self._tractions
                group.append((mask, field))
            elif not (isinstance(bc.friction, Real) and bc.friction == 0):
                law = Friction(bc.friction, bc.exponent)
                self.frictions.append((mask, Material(law, cells, symmetric=False)))
        self._constraints: dict[Space, Constraints] = {}
        self._normals: dict[tuple[Space, Part], Normals] = {}
        self._parts: dict[Part, tuple[Mask, Indices | None]] = {}
        if anywhere(self.comm, self.opening):
            self._parts["opening"] = self.opening, None
        if anywhere(self.comm, self.slip):
            kinds, flat = flatness(self.boundary, self.slip), self.slip.copy()
            flat[self.slip] = kinds == WALL
            self._parts["slip"], self._parts["flat"] = (
                (self.slip, kinds),
                (flat, kinds[kinds == WALL]),
            )

    def _placed(self, bcs: Iterable[Condition]) -> list[tuple[Condition, Mask]]:
        if not isinstance(bcs, Iterable):
            raise TypeError(f"bcs must be a list of conditions, not {type(bcs).__name__}.")
        placed: list[tuple[Condition, Mask]] = []
        for number, bc in enumerate(bcs):
            if not isinstance(bc, Condition):
                raise TypeError(
                    f"bcs[{number}] must be a Velocity, Traction, Pressure or Slip, "
                    f"not {type(bc).__name__}."
                )
            mask = self.boundary.select(bc.on, keep=True)
            with on_all_ranks(self.comm):
                for earlier, (other, taken) in enumerate(placed):
                    if (both := mask & taken).any():
                        raise ValueError(
                            f"Two conditions overlap: bcs[{earlier}] ({type(other).__name__}) and "
                            f"bcs[{number}] ({type(bc).__name__}) both hold on the facet at "
                            f"{self.boundary.corners[both][0].mean(axis=0).tolist()}."
                        )
            placed.append((bc, mask))
        return placed

    def touches(self, mask: Mask) -> Mask:
        """For each piece, whether it has one of the selected facets."""
        return self.pieces.sum(mask.astype(float), self.pieces.of_cell[self.boundary.cell]) > 0

    def normals(self, space: Space, part: Part) -> Normals | None:
        """The normals of a part of the boundary at the nodes of ``space``, if it exists."""
        if part in self._parts and (space, part) not in self._normals:
            self._normals[space, part] = Normals(space, self.boundary, *self._parts[part])
        return self._normals.get((space, part))

    def constraints(self, space: Space) -> Constraints:
        """The constraints on the nodes of ``space``."""
        if space not in self._constraints:
            normals = self.normals(space, "slip"), self.normals(space, "opening")
            self._constraints[space] = constraints(space, self.boundary, self.fixed, *normals)
        return self._constraints[space]

    def velocity(self) -> GivenVelocity:
        """The present Dirichlet data, with their flux balanced."""
        boundary, dim = self.boundary, self.boundary.cells.dim
        nodes = np.eye(dim)
        if dim == 3:
            nodes = np.vstack([nodes, nodes[facet_vertices(2)].mean(axis=1)])
        values = np.zeros((boundary.count, len(nodes) + 1, dim))
        for mask, field in self._velocities:
            sites = boundary.sites(mask, np.vstack([nodes, self.rule.barycentric]))
            data = field.sample(sites).reshape(dim, *sites.shape).transpose(1, 2, 0)
            values[mask, :-1] = data[:, : len(nodes)]
            values[mask, -1] = self.rule.weights @ data[:, len(nodes) :]
        values[:, -1] = balanced(values[:, -1], boundary, self.pieces, self.closed)
        walls = [self._walls] if anywhere(self.comm, self._walls) else []
        parts = walls + [mask for mask, _ in self._velocities]
        return GivenVelocity(self, parts, values, largest(self.comm, np.abs(values)))

    def tractions(self) -> list[tuple[Mask, Reals]]:
        """The facets of each ``Traction`` and ``Pressure``, and σn at their quadrature points."""
        found = []
        for mask, field in self._tractions:
            sites = self.boundary.sites(mask, self.rule.barycentric)
            values = field.sample(sites)
            if not field.shape:
                values = -values * np.repeat(self.boundary.normals[mask].T, sites.shape[1], axis=1)
            found.append((mask, values))
        return found
