"""The user's choices for the nonlinear iteration, and the record of its steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

NONLINEAR_SOLVERS = ("auto", "kacanov", "newton")


@dataclass(frozen=True)
class Step:
    """The record of one nonlinear step.

    Attributes:
        number: Its place, from 1.
        kind: ``"start"``, ``"kacanov"`` or ``"newton"``.
        change: The velocity correction relative to the velocity, in the ν-weighted energy norm.
        step_length: The multiple of the correction that was taken.
        linear_iterations: Krylov iterations.
        preconditioner: ``"amg"`` or ``"cholesky"``.
        seconds: Wall time.
    """

    number: int
    kind: str
    change: float
    step_length: float
    linear_iterations: int
    preconditioner: str
    seconds: float

    def __str__(self) -> str:
        return (
            f"step {self.number:3d}  {self.kind:<7}  change {self.change:8.2e}  "
            f"length {self.step_length:4.2f}  linear {self.linear_iterations:4d} "
            f"({self.preconditioner})  {self.seconds:.2f} s"
        )


@dataclass(frozen=True)
class Controls:
    """The user's choices for the nonlinear iteration."""

    solver: str
    rtol: float
    max_iterations: int
    monitor: Callable[[Step], object] | None
