"""What the solvers know of a discretisation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from petsc4py import PETSc

from prstokes_fenicsx._types import Reals
from prstokes_fenicsx.algebra.blocks import BlockMatrix
from prstokes_fenicsx.fields.material import PointLaw
from prstokes_fenicsx.geometry.cells import Cells


class Term(NamedTuple):
    """A sum Σ weights A(Q) : Q(v) over quadrature points, where Q is linear in the velocity.

    The first term of a system is the viscous one, with the same number of points in every cell.
    The others are wall friction, where Q is the slip velocity.

    Attributes:
        weights: The quadrature weights.
        law: A at the points.
        length: The typical ratio of this Q to a strain rate.
    """

    weights: Reals
    law: PointLaw
    length: float


class Tangent(NamedTuple):
    """A symmetric linear law at each point: nu I + bend sym(Q ⊗ dual), or ``full`` if given."""

    nu: Reals
    bend: Reals | None = None
    Q: Reals | None = None
    dual: Reals | None = None
    full: Reals | None = None


class Stress(NamedTuple):
    """A(Q) at each point, as a factor times a tensor, which saves forming ν Q."""

    factor: Reals
    tensor: Reals


class System(Protocol):
    """The equations Σ terms + Bᵀp = load and Bu = 0, with their present data.

    Vectors are flat arrays of owned entries, and those of forces are zero where u is given.

    Attributes:
        lift: The velocity that has the Dirichlet data and is zero elsewhere.
        load: The right-hand side.
        speed: The size of the Dirichlet data.
        traction: The size of the load, as a stress.
        depth: The ratio of volume to surface.
        deflate: Removes free rigid motions from a velocity or, transposed, from a force.
    """

    cells: Cells
    terms: list[Term]
    lift: Reals
    load: Reals
    speed: float
    traction: float
    depth: float
    deflate: Callable[[Reals, bool], Reals] | None

    def strains(self, u: Reals, data: bool) -> list[Reals]:
        """Each term's Q, for a velocity with the Dirichlet ``data`` or for a correction."""

    def forces(self, stresses: Sequence[Stress]) -> Reals:
        """The sum of the terms."""

    def divergence(self, u: Reals) -> Reals:
        """Bu, the net inflow of each cell."""

    def gradient(self, p: Reals) -> Reals:
        """Bᵀp."""

    def admissible(self, u: Reals) -> Reals:
        """``u`` without its constrained components and free rigid motions."""

    def compatible(self, inflow: Reals) -> Reals:
        """``inflow`` without the part that no velocity can balance."""


class Operator(Protocol):
    """A ``BlockMatrix``, or an operator that is applied in factors."""

    #: Gives products and the diagonal.
    shell: PETSc.Mat


class Matrices(Protocol):
    """The matrices of a linearised system. Each method returns the same object every time.

    Attributes:
        factored: Whether the stiffness matrix can only be applied, and has no entries.
        effort: The number of unknowns of a plain system that is as costly to factorise.
        slenderness: The domain's diameter over its volume per surface.
    """

    cells: Cells
    factored: bool
    effort: float
    slenderness: float

    def divergence(self) -> PETSc.Mat:
        """B."""

    def facet_volumes(self) -> Reals:
        """For each owned node and component, the volume around it if it is a facet, else zero."""

    def stiffness(self, tangents: Sequence[Tangent], scale: float) -> Operator:
        """``scale`` times the matrix of the tangents."""

    def augmented(
        self, tangents: Sequence[Tangent], scale: float, penalty: Reals, shift: Reals | None
    ) -> PETSc.Mat:
        """That plus ∫ penalty div u div v and a diagonal ``shift``, both given by cell.

        If ``factored``, it is a larger sparse matrix with that Schur complement.
        """

    def extension(self) -> PETSc.Mat:
        """If ``factored``, the map of the unknowns into those of the larger matrix."""

    def coarse(self, tangents: Sequence[Tangent], scale: float, shift: Reals | None) -> BlockMatrix:
        """The stiffness matrix of conforming P1."""

    def near_null_space(self) -> PETSc.NullSpace | None:
        """The motions of P1 that cost no energy, unless they are just the translations."""

    def prolongation(self) -> PETSc.Mat:
        """The map from conforming P1 to the unknowns."""

    def destroy(self) -> None:
        """Free all matrices."""
