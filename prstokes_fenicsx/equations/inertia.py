"""The inertial force ρ (∂u/∂t + (u·∇)u), from compiled kernels."""

from __future__ import annotations

import ctypes
from numbers import Real
from pathlib import Path

import numpy as np

from prstokes_fenicsx._base.jit import compile_library
from prstokes_fenicsx._base.parallel import on_all_ranks
from prstokes_fenicsx._base.types import FieldLike, Reals, override
from prstokes_fenicsx.algebra.pattern import Pattern
from prstokes_fenicsx.equations.system import cell_rule
from prstokes_fenicsx.equations.terms import AddedTerm, TimeDerivative
from prstokes_fenicsx.fields.field import Field
from prstokes_fenicsx.laws import Coefficient
from prstokes_fenicsx.meshes.cells import CellPoints, Cells
from prstokes_fenicsx.meshes.quadrature import Rule
from prstokes_fenicsx.spaces.cellwise import gradients_with_bubble, values_with_bubble
from prstokes_fenicsx.spaces.space import Space


class Density:
    """The user's density, which must not be negative."""

    def __init__(self, value: FieldLike, cells: Cells) -> None:
        self._field, self._range = (
            Field(value, cells, (), "density"),
            Coefficient(value, closed=True),
        )
        with on_all_ranks(cells.comm):
            if isinstance(value, Real):
                self._range.check(float(value), "density")

    def at(self, sites: CellPoints) -> Reals:
        """The present values by cell and point; a uniform one takes no memory. Collective."""
        cells = self._field.cells
        where = CellPoints(cells, sites.reference[:1], sites.index[:1])
        values = self._field.sample(where if self._field.uniform else sites)
        with on_all_ranks(cells.comm):
            self._range.check(values, "density")
        if self._field.uniform:
            return np.broadcast_to(values[:, None], sites.shape)
        return values.reshape(sites.shape)

    def on_cells(self, rule: Rule) -> Reals:
        """The same at the points of ``rule`` in all owned cells."""
        cells = self._field.cells
        return self.at(CellPoints(cells, rule.points, np.arange(cells.count, dtype=np.int32)))


class InertiaKernels:
    """The kernels of ``inertia.c`` on the space of ``pattern``.

    The force is integrated exactly for a uniform density, so that convection does no work and
    its gradient part stays out of the velocity. The matrix only steers the iteration. In 3D it
    takes a rule of half the size, which is still exact for the mass term.

    Attributes:
        rules: The rules of the force and of the matrix.
    """

    def __init__(self, pattern: Pattern, degree: int | None) -> None:
        self.pattern, self.space = pattern, pattern.space
        self.rules = inertia_rules(self.space, degree)
        source = Path(__file__).with_name("inertia.c")
        self.library = compile_library(
            self.space.comm, source, D=self.space.dim, NN=self.space.element.size
        )
        self.elements = [self._element(rule) for rule in self.rules]

    def _element(self, rule: Rule) -> ctypes.Structure:
        cells, element, count = self.space.cells, self.space.element, len(rule.weights)
        parts = (
            values_with_bubble(element, rule.points),
            gradients_with_bubble(element, rule.points),
        )
        width = (element.size + 1) * element.dim
        table = np.concatenate([part.reshape(count, -1, width) for part in parts], axis=1)
        return self.library.struct(
            "Element",
            cells=cells.count,
            points=count,
            J=cells.jacobians,
            K=cells.inverses,
            volumes=cells.volumes,
            weights=rule.weights,
            table=table.mT,
            nodes=self.space.nodes,
        )

    def density(self, values: Reals) -> ctypes.Structure:
        """The ``values`` of the density, (cells, points), as the kernels take them."""
        if values.strides[0] == 0:
            return self.library.struct("Density", values=values[:1], stride=0)
        return self.library.struct("Density", values=values, stride=values.shape[1])


def inertia_rules(space: Space, degree: int | None) -> tuple[Rule, Rule]:
    """The rules for the inertial force and for its matrix."""
    order = 1 if space.element.affine else space.dim
    exact = 3 * order - 1
    return cell_rule(space, max(exact, degree or 0)), cell_rule(space, min(exact, 6))


class Inertia(AddedTerm):
    """The inertial force with the present density, which is given at the force's points."""

    linear = False

    def __init__(
        self, kernels: InertiaKernels, density: Density, values: Reals, rate: TimeDerivative
    ) -> None:
        self._kernels, self._rate = kernels, rate
        self._densities = [kernels.density(v) for v in (values, density.on_cells(kernels.rules[1]))]

    @override
    def forces(self, u: Reals, strength: float) -> Reals:
        kernels, (weight, past, drift) = self._kernels, self._rate
        space = kernels.space
        result = np.empty((space.cells.count, space.element.size + 1, space.dim))
        kernels.library.forces(
            kernels.elements[0],
            self._densities[0],
            weight * (u - past),
            strength * (u - drift),
            u,
            result,
        )
        return result

    @override
    def add_tangent(self, entries: Reals, u: Reals, strength: float, newton: bool) -> bool:
        kernels, (weight, _, drift) = self._kernels, self._rate
        wind, carried = strength * (u - drift), strength * newton * u
        kernels.library.matrix(
            kernels.elements[1],
            self._densities[1],
            weight,
            wind,
            carried,
            kernels.pattern.places,
            entries,
        )
        return strength == 0

    @override
    def tractions(self, u: Reals) -> float:
        return 0.0
