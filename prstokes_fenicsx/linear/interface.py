"""What the solvers know of a discretisation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

from petsc4py import PETSc

from scipy import sparse

from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.algebra.blocks import BlockMatrix
from prstokes_fenicsx.algebra.patches import Patches
from prstokes_fenicsx.fields.material import PointLaw
from prstokes_fenicsx.meshes.cells import Cells
from prstokes_fenicsx.spaces.element import Kind


class Term(NamedTuple):
    """A sum Σ weights A(Q) : Q(v) over quadrature points, where Q is linear in the velocity.

    The first term of a system is the viscous one, with the same number of points in every cell.
    The others are a wall's friction or a surface's stiffness, where Q is a part of the velocity.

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


class Fluxes(Protocol):
    """Given fluxes through openings, which every correction must leave as they are.

    Attributes:
        borders: The functionals that a linear solve must keep at zero, one in each row.
    """

    borders: Reals

    def project(self, values: Reals, transpose: bool = False) -> Reals:
        """A velocity without its fluxes or, with ``transpose``, a force without the pressures."""


class System(Protocol):
    """The equations Σ terms + Bᵀp = load and Bu = 0, with their present data.

    Vectors are flat arrays of owned entries, and those of forces are zero where u is given.

    Attributes:
        lift: The velocity that has the Dirichlet data and the given fluxes.
        load: The right-hand side.
        speed: The size of the Dirichlet data.
        traction: The size of the load, as a stress.
        depth: The ratio of volume to surface.
        deflate: Removes free rigid motions from a velocity or, transposed, from a force.
        rates: The given fluxes, if any. The equations hold up to a pressure on each such opening.
    """

    cells: Cells
    terms: list[Term]
    lift: Reals
    load: Reals
    speed: float
    traction: float
    depth: float
    deflate: Callable[[Reals, bool], Reals] | None
    rates: Fluxes | None

    def strains(self, u: Reals, data: bool) -> list[Reals]:
        """Each term's Q, for a velocity with the Dirichlet ``data`` or for a correction."""

    def forces(self, stresses: Sequence[Stress]) -> Reals:
        """The sum of the terms."""

    def divergence(self, u: Reals) -> Reals:
        """Bu, the net inflow of each cell."""

    def gradient(self, p: Reals) -> Reals:
        """Bᵀp."""

    def admissible(self, u: Reals) -> Reals:
        """``u`` without its constrained components, free rigid motions and given fluxes."""

    def compatible(self, inflow: Reals) -> Reals:
        """``inflow`` without the part that no velocity can balance."""


class Assembled(NamedTuple):
    """Terms that come as matrices, and not as a law at points.

    Attributes:
        matrices: By the kind of space that they act on, this rank's cells' part, in blocks between
            its local nodes. They are not yet constrained or scaled, and couple only within cells.
        symmetric: Whether they are.
        mass: On each cell, the size of the coefficient of u·v in them.
        nu: On each cell, the mean of ν, if they hold the viscous and wall terms too.
    """

    matrices: Mapping[Kind, sparse.bsr_array]
    symmetric: bool
    mass: Reals | None = None
    nu: Reals | None = None


class Linearisation(NamedTuple):
    """The linear problem of one step.

    Attributes:
        tangents: The linear laws.
        assembled: The other terms.
        scale: The factor that brings the matrix entries near one, whatever the units.
        nu: The mean of ν on each cell, times ``scale``.
        mass: The coefficient of u·v on each cell, times ``scale``.
        singular: Whether a rigid motion is free.
    """

    tangents: Sequence[Tangent]
    assembled: Assembled | None
    scale: float
    nu: Reals
    mass: Reals
    singular: bool

    @property
    def symmetric(self) -> bool:
        """Whether the matrix is."""
        return self.assembled is None or self.assembled.symmetric


class Operator(Protocol):
    """A ``BlockMatrix``, or an operator that is applied in factors."""

    #: Gives products and the diagonal.
    shell: PETSc.Mat


class Hierarchy(NamedTuple):
    """The matrices of multigrid.

    Attributes:
        operator: The velocity block.
        local: A sparse matrix that agrees with it on rough functions; itself, if it has entries.
        coarse: Its restriction to conforming P1.
    """

    operator: Operator
    local: BlockMatrix
    coarse: BlockMatrix


class Graph(NamedTuple):
    """The pattern of a matrix, by nodes.

    Attributes:
        owned: This rank's number of nodes.
        cliques: The global nodes of each owned cell, with -1 for those that are fixed.
        widening: The factor by which the matrix's separators are larger than the graph's.
    """

    owned: int
    cliques: Indices
    widening: float


class Matrices(Protocol):
    """The matrices of a linearised system. Each method returns the same objects every time.

    A ``penalty`` weighs ∫ div u div v on each cell, and a ``shift`` goes on the diagonal there.

    Attributes:
        unknowns: The number of velocity unknowns on all ranks.
        second_order: Whether they include vertices and edges.
        slenderness: The length of the way out of the domain, over its volume per surface.
    """

    cells: Cells
    unknowns: int
    second_order: bool
    slenderness: float

    def is_factored(self, assembled: Assembled | None) -> bool:
        """Whether the velocity block is Eᵀ K E, which can only be applied and has no entries."""

    def divergence(self) -> PETSc.Mat:
        """B."""

    def stiffness(self, step: Linearisation) -> Operator:
        """The velocity block."""

    def hierarchy(self, step: Linearisation, penalty: Reals, shift: Reals | None) -> Hierarchy:
        """The penalised velocity block and its approximations, of which the coarse is shifted."""

    def augmented(self, step: Linearisation, penalty: Reals, shift: Reals | None) -> PETSc.Mat:
        """The penalised, shifted block; if factored, a larger matrix with that Schur complement."""

    def extension(self, step: Linearisation) -> PETSc.Mat:
        """The map of the unknowns into those of that larger matrix."""

    def graph(self, step: Linearisation, coarse: bool) -> Graph:
        """The pattern of the augmented matrix, or of the coarse one."""

    def share_in_lines(self) -> float:
        """The share of the vertices whose stars are merged with another's, on stretched cells."""

    def patches(self) -> Patches:
        """The stars and lines of the unknowns."""

    def prolongation(self) -> PETSc.Mat:
        """The map from conforming P1 to the unknowns."""

    def near_null_space(self) -> PETSc.NullSpace | None:
        """The motions of P1 that cost no energy, unless they are just the translations."""

    def facet_volumes(self) -> Reals:
        """For each owned node and component, the volume around it if it is a facet, else zero."""

    def neighbourhood_means(self, values: Reals) -> Reals:
        """For each cell, a mean of the ``values`` of the cells that touch it."""

    def destroy(self) -> None:
        """Free all matrices."""
