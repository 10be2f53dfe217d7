"""What an NGSolve user writes: damped Newton steps with its threaded sparse Cholesky solver.

Scott-Vogelius, on the barycentric split, is pressure robust. Taylor-Hood is not.
"""

import time

import ngsolve as ngs
from ngsolve import InnerProduct as inner

from contenders import ngsolve_cases
from harness.records import Job, Result, peak_megabytes

#: Makes the matrix quasi-definite, since the factorisation does not pivot.
_PENALTY = 1e-7
_MAX_STEPS = 60


def _dx(degree: int) -> ngs.comp.DifferentialSymbol:
    return ngs.dx(intrules={ngs.TRIG: ngs.IntegrationRule(ngs.TRIG, degree)})


def _weighted(Q: ngs.CF, exponent: float | ngs.CF, eps: float) -> ngs.CF:
    return (eps**2 + inner(Q, Q)) ** (exponent / 2) * Q


class _Newton:
    """Newton's method on ``state``, under a load given as a viscous stress and a pressure."""

    def __init__(
        self, state: ngs.GridFunction, load: tuple[ngs.CF, ngs.CF], eps: float, order: int
    ) -> None:
        self.r, self._state, self._factors = ngs.Parameter(2.0), state, None
        (du, dp), (v, q) = state.space.TnT()
        u, p = state.components
        Du, Ddu, Dv = (ngs.Sym(ngs.Grad(w)) for w in (u, du, v))
        r, square, dx = self.r, eps**2 + inner(Du, Du), _dx(2 * order)

        bend = (r - 2) * inner(Du, Ddu) * inner(Du, Dv) / square
        tangent = square ** (r / 2 - 1) * (inner(Ddu, Dv) + bend)
        tangent = tangent - dp * ngs.div(v) - q * ngs.div(du) - _PENALTY * dp * q
        self._jacobian = ngs.BilinearForm(tangent.Compile() * dx, symmetric=True)

        momentum = inner(_weighted(Du, r - 2, eps), Dv) - p * ngs.div(v)
        continuity = q * (ngs.Trace(Du) + _PENALTY * p)
        self._forces = ngs.LinearForm((momentum - continuity).Compile() * dx)

        work = inner(load[0], Dv) - load[1] * ngs.div(v)
        self._load = ngs.LinearForm(work.Compile() * _dx(2 * order + 2)).Assemble()
        self._direction = state.vec.CreateVector()

    def _slope(self) -> float:
        return inner(self._direction, self._residual())

    def _residual(self) -> ngs.BaseVector:
        return (self._forces.Assemble().vec - self._load.vec).Evaluate()

    def full_step(self) -> float:
        """Take an undamped step, and return the square of its energy norm."""
        matrix = self._jacobian.Assemble().mat
        if self._factors is None:
            self._factors = matrix.Inverse(self._state.space.FreeDofs(), inverse="sparsecholesky")
        else:
            self._factors.Update()
        residual = self._residual()
        self._direction.data = self._factors * residual
        self._state.vec.data -= self._direction
        return abs(inner(self._direction, residual))

    def converge(self) -> int | None:
        """Iterate, halving any step that overshoots. Returns the number of steps, if it worked."""
        energies = []
        while len(energies) < _MAX_STEPS:
            energies.append(self.full_step())
            length = 1.0
            while length > 1e-3 and self._slope() < -energies[-1] / 2:
                length /= 2
                self._state.vec.data += length * self._direction
            # The last step was below 1e-4 of the first, and convergence is quadratic.
            if energies[-1] < 1e-8 * energies[0]:
                return len(energies)
        return None


def solve(job: Job) -> Result:
    scott_vogelius, order = job.solver.startswith("ngsolve-sv"), 4 if "4" in job.solver else 2
    msh = ngsolve_cases.create_mesh(job.n, split=scott_vogelius)
    velocity, pressure = ngsolve_cases.exact(job.case)
    strain = ngs.Sym(ngs.CF((velocity.Diff(ngs.x), velocity.Diff(ngs.y)), dims=(2, 2)))
    ngs.SetNumThreads(job.ranks)
    with ngs.TaskManager():
        start = time.perf_counter()
        pressures = (ngs.L2 if scott_vogelius else ngs.H1)(msh, order=order - 1)
        state = ngs.GridFunction(ngs.VectorH1(msh, order=order, dirichlet="wall") * pressures)
        u = state.components[0]
        u.Set(velocity, ngs.BND, dual=True)
        newton = _Newton(state, (_weighted(strain, job.r - 2, job.eps), pressure), job.eps, order)
        newton.full_step()  # The Newtonian flow is the start.
        newton.r.Set(job.r)
        steps = 1 if job.r == 2 else newton.converge()
        seconds, megabytes = time.perf_counter() - start, peak_megabytes()
        if steps is None:
            return Result(failure=f"Newton's method did not converge in {_MAX_STEPS} steps.")
        found, true = (_weighted(Q, job.r / 2 - 1, job.eps) for Q in (ngs.Sym(ngs.Grad(u)), strain))
        error = ngs.Integrate(inner(found - true, found - true), msh, order=2 * order + 2) ** 0.5
    return Result(seconds, megabytes, state.space.ndof, error, steps=steps)
