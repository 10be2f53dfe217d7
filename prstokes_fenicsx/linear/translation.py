"""What the options that users write for DOLFINx's own solvers mean for this one."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

Options = Mapping[str, Any]

#: The values of pc_type that solve exactly, and the usual ones that only approximate a matrix from
#: its entries.
FACTORISATIONS = ("lu", "cholesky")
ALGEBRAIC = ("gamg", "hypre", "ml", "ilu", "icc", "sor", "asm")

#: How the options of a factorisation begin.
_FACTOR = "pc_factor_|mat_(mumps|superlu|umfpack)_"
#: The options that a direct solve replaces. Those of MUMPS under a fieldsplit's prefix stay.
_ITERATIVE = re.compile(r"ksp_type$|pc_|fieldsplit_(?!.*mat_mumps_)")
#: The options that nothing reads, and what to use in their place.
_IDLE = {
    "snes_": "The nonlinear iteration is not PETSc's: use the arguments nonlinear_solver, rtol, "
    "max_iterations and monitor.",
    "fieldsplit_(?![up]_)": "The fields are named u and p, as in fieldsplit_u_pc_type.",
    "pc_gamg_|pc_hypre_|mg_": "Algebraic multigrid has the prefix fieldsplit_u_p1_.",
    _FACTOR: "Add pc_type lu, or give a factorisation's options the prefix fieldsplit_u_.",
}


class Translation(NamedTuple):
    """A user's options, sorted by where they go.

    Attributes:
        krylov: Those that PETSc's Krylov method and its fieldsplit read.
        factorisation: If the options ask for a direct solve, those of the factorisation.
    """

    krylov: dict[str, Any]
    factorisation: dict[str, Any] | None


def translated(given: Options) -> Translation:
    """Sort the ``given`` options, and leave out those that would defeat the solver."""
    # A failed solve always raises. PETSc's own error would come before any recovery.
    kept = {k: v for k, v in given.items() if not k.endswith("ksp_error_if_not_converged")}
    if kept.get("ksp_type") == "preonly":  # No preconditioner here is an exact inverse.
        del kept["ksp_type"]
    factor = {key: kept.pop(key) for key in given if re.match(_FACTOR, key)}
    if given.get("pc_type") not in FACTORISATIONS:
        return Translation(kept, None)
    if factor.get("pc_factor_mat_solver_type", "mumps") != "mumps":
        factor["pc_type"] = "lu"  # Not every package has a Cholesky factorisation.
    return Translation({k: v for k, v in kept.items() if not _ITERATIVE.match(k)}, factor)


def refuse_impossible(given: Options) -> None:
    """Refuse the usual choices for a definite problem, which cannot solve a saddle point."""
    krylov = translated(given).krylov
    if krylov.get("pc_type") in ALGEBRAIC:
        raise ValueError(
            f"pc_type {krylov['pc_type']} in petsc_options cannot precondition velocity and "
            'pressure together. Use preconditioner="amg", or give it to the velocity alone as '
            "fieldsplit_u_p1_pc_type or fieldsplit_u_pc_type."
        )
    if krylov.get("ksp_type") == "cg":
        raise ValueError(
            "ksp_type cg in petsc_options needs a definite matrix, and that of velocity and "
            "pressure is indefinite. Leave it out, or choose minres or fgmres."
        )


def without_effect(given: Options) -> list[str]:
    """A message for each kind of option that is given in vain."""
    factorisation, messages = translated(given).factorisation or {}, []
    for pattern, advice in _IDLE.items():
        if names := [key for key in given if re.match(pattern, key) and key not in factorisation]:
            messages.append(f"These petsc_options have no effect: {', '.join(names)}. {advice}")
    return messages
