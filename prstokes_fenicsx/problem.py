"""The problem: it checks the input and wires the rest together."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

from petsc4py import PETSc

from dolfinx import mesh

from prstokes_fenicsx._base.parallel import on_all_ranks
from prstokes_fenicsx._base.types import FieldLike, Names, Reals
from prstokes_fenicsx.conditions import Condition
from prstokes_fenicsx.equations.assembler import Additions
from prstokes_fenicsx.equations.discretisation import Discretisation
from prstokes_fenicsx.equations.extra import Extra
from prstokes_fenicsx.equations.methods import METHODS
from prstokes_fenicsx.equations.momentum import Momentum
from prstokes_fenicsx.equations.stepping import (
    BackwardStep,
    Timeline,
    checked_step,
    converted,
    initial_timeline,
)
from prstokes_fenicsx.equations.system import Equations, WeakForm
from prstokes_fenicsx.equations.terms import TimeDerivative
from prstokes_fenicsx.equations.ufl_assembler import MethodForms
from prstokes_fenicsx.equations.ufl_inertia import FormAdditions
from prstokes_fenicsx.equations.ufl_momentum import FormMomentum
from prstokes_fenicsx.fields.material import Material
from prstokes_fenicsx.io.restart.state import SavedState
from prstokes_fenicsx.io.restart.tables import NamedTags
from prstokes_fenicsx.laws import Law
from prstokes_fenicsx.linear.choice import LINEAR_SOLVERS, PRECONDITIONERS, Preferences
from prstokes_fenicsx.linear.operators import MethodMatrices
from prstokes_fenicsx.linear.options import UserOptions
from prstokes_fenicsx.linear.solver import LinearSolver
from prstokes_fenicsx.loads import Load, as_load
from prstokes_fenicsx.meshes.cells import Cells
from prstokes_fenicsx.meshes.quadrature import checked_degree
from prstokes_fenicsx.nonlinear.continuation import ContinuedIteration
from prstokes_fenicsx.nonlinear.newton import NONLINEAR_SOLVERS, Controls, Iteration, Step
from prstokes_fenicsx.postprocess.boundary_misses import wanted_tractions
from prstokes_fenicsx.postprocess.flow import DiscreteFlow
from prstokes_fenicsx.postprocess.locking import warn_of_locking
from prstokes_fenicsx.postprocess.pressure import cell_forces
from prstokes_fenicsx.postprocess.reactions import Reactions
from prstokes_fenicsx.solution import ConvergenceError, Solution
from prstokes_fenicsx.spaces.interpolation import transferred

Monitor = bool | Callable[[Step], object] | None


def _choice(value: str, choices: Collection[str], name: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, not {value!r}.")
    return value


def _controls(solver: str, rtol: float, steps: int, monitor: Monitor, rank: int) -> Controls:
    if not isinstance(rtol, Real) or not isinstance(steps, Integral):
        raise TypeError("rtol must be a number, and max_iterations an integer.")
    if not 0 < rtol < 1:
        raise ValueError(f"rtol must lie between 0 and 1, not be {rtol}.")
    if steps < 1:
        raise ValueError(f"max_iterations must be at least 1, not {steps}.")
    if not (callable(monitor) or isinstance(monitor, bool | None)):
        raise TypeError(f"monitor must be True or a function, not {type(monitor).__name__}.")

    def report(step: Step) -> None:
        if callable(monitor):
            monitor(step)
        elif monitor and rank == 0:
            print(step, flush=True)

    return Controls(_choice(solver, NONLINEAR_SOLVERS, "nonlinear_solver"), rtol, steps, report)


class StokesProblem:
    """The equations -div A(Du) + ∇p = f and div u = 0 on a mesh of triangles or tetrahedra.

    A problem frees its PETSc objects when it is dropped, on :meth:`destroy`, or as a context
    manager.

    Args:
        msh: The mesh.
        law: The constitutive law A.
        method: ``"conforming"`` or ``"symmetric"``, for the symmetric gradient; ``"gradient"``
            or ``"standard"``, for the full one. All but the last are pressure robust.
        f: A vector field or a load.
        bcs: Boundary conditions. A facet that none of them names is a no-slip wall.
        facet_tags: The tags that places refer to.
        names: The facet tag, or tags, of each group name.
        density: A scalar field ρ. It adds ρ (u·∇)u, and in :meth:`step` also ρ ∂u/∂t.
        extra: A function ``extra(u, v, dx, ds)`` whose UFL form joins the left side of the
            momentum equation. It may be nonlinear and unsymmetric.
        assembler: ``"auto"`` for the compiled kernels, or ``"ufl"`` to have DOLFINx assemble the
            method's UFL form.
        nonlinear_solver: ``"auto"``, ``"kacanov"`` or ``"newton"``.
        linear_solver: ``"auto"``, ``"minres"`` or ``"gmres"``.
        preconditioner: ``"auto"``, ``"amg"`` or ``"cholesky"``.
        rtol: The bound on the relative velocity correction, in the ν-weighted energy norm.
        max_iterations: The limit on nonlinear steps.
        quadrature_degree: The degree for loads and viscous terms, on each sub-simplex.
        monitor: ``True`` for a line a step on rank 0, or a function of the step's record.
        petsc_options: Options for the linear solver, without the prefix.
        petsc_options_prefix: The prefix under which options on the command line work.
    """

    def __init__(
        self,
        msh: mesh.Mesh,
        law: Law,
        *,
        method: str,
        f: Load | FieldLike | None = None,
        bcs: Iterable[Condition] = (),
        facet_tags: mesh.MeshTags | None = None,
        names: Names | None = None,
        density: FieldLike = 0,
        extra: Extra | None = None,
        assembler: str = "auto",
        nonlinear_solver: str = "auto",
        linear_solver: str = "auto",
        preconditioner: str = "auto",
        rtol: float = 1e-8,
        max_iterations: int = 200,
        quadrature_degree: int | None = None,
        monitor: Monitor = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str = "prstokes_",
    ) -> None:
        cells = Cells(msh)
        with on_all_ranks(cells.comm):
            if not isinstance(law, Law):
                raise TypeError(f"law must be a law such as RLaplace(1.5), not {law!r}.")
            chosen = METHODS[_choice(method, METHODS, "method")]
            self._assembler = _choice(assembler, ("auto", "ufl"), "assembler")
            degree = checked_degree(quadrature_degree)
            self._preferences = Preferences(
                _choice(preconditioner, PRECONDITIONERS, "preconditioner"),
                _choice(linear_solver, LINEAR_SOLVERS, "linear_solver"),
                nonlinear_solver == "kacanov",
                UserOptions(petsc_options_prefix, petsc_options),
            )
            self._controls = _controls(
                nonlinear_solver, rtol, max_iterations, monitor, cells.comm.rank
            )
        PETSc.garbage_cleanup(cells.comm)
        self._law, self._load = law, None if f is None else as_load(f)
        self._added = density, extra, facet_tags
        self._build(Discretisation(cells, chosen, bcs, facet_tags, names, degree))
        self._groups = NamedTags(facet_tags, dict(names or {}))

    def _build(self, discretisation: Discretisation) -> None:
        """Set up all that depends on the coordinates. If that fails, nothing has changed."""
        material = Material(self._law, discretisation.cells, discretisation.method.symmetric)
        weak_form = WeakForm(discretisation, material, self._load)
        forms = MethodForms(weak_form, self._load) if self._assembler == "ufl" else None
        additions = (FormAdditions if forms else Additions)(weak_form, *self._added)
        self._forms, self._additions = forms, additions
        self._discretisation, self._weak_form, self._matrices = (
            discretisation,
            weak_form,
            MethodMatrices(weak_form),
        )
        self._linear = LinearSolver(self._matrices, self._preferences)

    def _follow_mesh(self) -> None:
        """Take up the mesh's present coordinates. Earlier solutions keep the earlier ones."""
        discretisation, matrices, linear = self._discretisation, self._matrices, self._linear
        if discretisation.cells.has_moved():
            self._build(discretisation.moved())
            self._matrices.inherit(matrices)
            linear.destroy()
            discretisation.destroy()

    def solve(self, initial: Solution | SavedState | None = None) -> Solution:
        """Solve with the present coordinates of the mesh, and the present values of all fields.

        Args:
            initial: An earlier solution to start from, of any method and on any mesh of the domain.

        Raises:
            ConvergenceError: If the iteration fails. It carries the last iterate.
        """
        PETSc.garbage_cleanup(self._discretisation.comm)
        self._follow_mesh()
        start = None if initial is None else self._start(initial)
        return self._solved(start, self._momentum(None))

    def step(self, previous: Solution | SavedState | FieldLike | None, dt: float) -> Solution:
        """Go on in time, with the present values of all fields as the data at the new time.

        Args:
            previous: A solution or a loaded state on the same mesh, a velocity field at time 0, or
                ``None`` for rest at time 0.
            dt: The length of the step, which may differ from the last one's.

        Raises:
            ConvergenceError: If the iteration fails. ``previous`` stays as it was.
        """
        with on_all_ranks(self._discretisation.comm):
            dt = checked_step(dt)
        PETSc.garbage_cleanup(self._discretisation.comm)
        self._follow_mesh()
        discretisation, tested = self._discretisation, self._weak_form.tested
        step = BackwardStep(
            self._timeline(previous), dt, discretisation.space(discretisation.method.smooth)
        )
        start, euler = step.guess(discretisation.unknowns), step.derivative(tested, order=1)
        momentum = self._momentum(step.derivative(tested, step.order))
        solution = self._solved(start, momentum, step)
        if step.order > 1 and momentum and momentum.overshoots(solution._flow.u, euler):
            return self._solved(start, self._momentum(euler), step)
        return solution

    def _momentum(self, rate: TimeDerivative | None) -> Momentum | None:
        """The equations with their present data, unless the kernels alone serve."""
        added = self._additions.present(rate)
        if self._forms is not None:
            return FormMomentum(self._forms, added)
        return Momentum(Equations(self._weak_form, added.hold), added) if added.terms else None

    def _solved(
        self,
        start: tuple[Reals, Reals] | None,
        momentum: Momentum | None,
        step: BackwardStep | None = None,
    ) -> Solution:
        if momentum is None:
            equations = Equations(self._weak_form)
            iteration = Iteration(equations, self._linear, self._controls)
        else:
            equations = momentum.system
            iteration = ContinuedIteration(momentum, self._linear, self._controls)
        failure, conditions = iteration.run(start), self._discretisation.conditions
        state, pieces = iteration.state, conditions.pieces
        state.points[0].check_monotone()
        p = state.p - (pieces.means(state.p) * conditions.closed)[pieces.of_cell]
        material, floor = self._weak_form.material.frozen(), state.points[0].floor
        forces = momentum.final_forces(state.u) if momentum else None
        inner = cell_forces(equations, state.stresses()[0], forces)
        reactions = Reactions(equations, state.stresses(), p, forces)
        given, tractions = equations.given, self._tractions(reactions)
        flow = DiscreteFlow(
            self._discretisation, material, given, state.u, p, inner, floor, tractions
        )
        past = (step.time, step.earlier) if step else ()
        solution = Solution(flow, reactions, iteration.history, self._groups, *past)
        if failure is not None:
            raise ConvergenceError(failure, solution)
        if not state.is_rigid():
            viscous = state.points[0]
            warn_of_locking(self._weak_form, viscous.Q, viscous.nu, state.norm() ** 2)
        return solution

    def _tractions(self, reactions: Reactions) -> Reals | None:
        """What natural conditions ask of the law's stress, unless ``extra`` adds one of its own."""
        if self._additions.extra is not None and self._additions.extra.has_stress:
            return None
        return wanted_tractions(self._discretisation.conditions, reactions.known, self._load)

    def _own_flow(self, solution: Solution, name: str) -> DiscreteFlow:
        if solution._flow.discretisation.cells.msh is not self._discretisation.cells.msh:
            raise ValueError(f"{name} is a solution on another mesh than the problem's.")
        return solution._flow

    def _start(self, initial: Solution | SavedState) -> tuple[Reals, Reals]:
        """The unknowns and the pressure of an earlier solution, in this method's space."""
        if isinstance(initial, SavedState):
            return initial._start(self._discretisation.unknowns)
        if not isinstance(initial, Solution):
            kind = type(initial).__name__
            raise TypeError(f"initial must be a Solution or a loaded state, not {kind}.")
        flow, space = initial._flow, self._discretisation.unknowns
        if initial.mesh is not space.cells.msh:
            return transferred(flow.space, flow.smooth, flow.pressure, space)
        if flow.discretisation.unknowns.element is space.element:
            return flow.u, flow.p
        return converted(flow.smooth[: flow.space.owned], flow.space, space).ravel(), flow.p

    def _timeline(self, previous: Solution | SavedState | FieldLike | None) -> Timeline:
        """The levels that a step starts from, in the space of this method's conforming velocity."""
        smooth = self._discretisation.space(self._discretisation.method.smooth)
        if isinstance(previous, SavedState):
            return previous._timeline(smooth)
        if not isinstance(previous, Solution):
            return initial_timeline(previous, smooth)
        source = self._own_flow(previous, "previous").space
        return previous._timeline.converted(source, smooth)

    def destroy(self) -> None:
        """Free the PETSc objects now. Solutions stay valid, and a later solve builds anew."""
        self._linear.destroy()
        self._discretisation.destroy()
        PETSc.garbage_cleanup(self._discretisation.comm)

    def __enter__(self) -> StokesProblem:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()
