"""Where our time goes: a profile, summed into a few phases."""

import cProfile
import pstats
from collections import Counter
from pathlib import Path

from petsc4py import PETSc

#: A file, a line and a name.
Function = tuple[str, int, str]

SETUP, KERNELS, POINTWISE = "set-up", "element kernels", "pointwise work"
PRECONDITIONER, KRYLOV, OTHER = "preconditioner set-up", "Krylov method", "other"
PHASES = (SETUP, KERNELS, POINTWISE, PRECONDITIONER, KRYLOV, OTHER)

#: The functions, or whole files, that open a phase. Any other belongs to its callers' phases.
_OPENS = {
    "contenders/ours.py:_model": SETUP,
    "prstokes_fenicsx/problem.py:__init__": SETUP,
    "equations/system.py:__init__": SETUP,
    "linear/operators.py:once": SETUP,
    "linear/operators.py:matrix": SETUP,
    "equations/viscous.py": KERNELS,
    "linear/hierarchy.py:derived": PRECONDITIONER,
    "nonlinear/strain_state.py": POINTWISE,
    "linear/solver.py:_prepared": PRECONDITIONER,
    "linear/solver.py:_refined": KRYLOV,
}


def _opens(function: Function) -> str | None:
    file = "/".join(Path(function[0]).parts[-2:])
    return _OPENS.get(f"{file}:{function[2]}", _OPENS.get(file))


def _factorising() -> float:
    """PETSc factorises at the first use of a matrix, which cProfile sees as part of the solve."""
    events = ("MatCholFctrSym", "MatCholFctrNum")
    return sum(PETSc.Log.Event(name).getPerfInfo()["time"] for name in events)


class Profile:
    """A context manager that profiles this rank."""

    def __enter__(self) -> None:
        PETSc.Log.begin()
        self._before, self._profile = _factorising(), cProfile.Profile()
        self._profile.enable()

    def __exit__(self, *exception: object) -> None:
        self._profile.disable()
        self._factorising = _factorising() - self._before

    def phases(self) -> dict[str, float]:
        """The seconds of each phase. A helper's time is shared out as its callers spent it."""
        stats = pstats.Stats(self._profile).stats
        known: dict[Function, dict[str, float]] = {}

        def shares(function: Function) -> dict[str, float]:
            if phase := _opens(function):
                return {phase: 1.0}
            if function not in known:
                known[function] = {}  # A recursive call adds nothing.
                spent: Counter[str] = Counter()
                for caller, (*_, cumulative) in stats[function][4].items():
                    spent.update({key: cumulative * s for key, s in shares(caller).items()})
                known[function] = {key: s / spent.total() for key, s in spent.items() if s > 0}
                if not stats[function][4]:
                    known[function] = {OTHER: 1.0}
            return known[function]

        seconds = dict.fromkeys(PHASES, 0.0)
        for function, (_, _, own, _, _) in stats.items():
            for phase, share in (shares(function) or {OTHER: 1.0}).items():
                seconds[phase] += share * own
        seconds[KRYLOV] -= self._factorising
        seconds[PRECONDITIONER] += self._factorising
        return seconds
