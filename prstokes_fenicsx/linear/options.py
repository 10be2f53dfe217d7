"""PETSc options that stand in the database only while they are needed."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

from prstokes_fenicsx._base.parallel import warn
from prstokes_fenicsx.linear.translation import (
    Options,
    refuse_impossible,
    translated,
    without_effect,
)


def nested(prefix: str, options: Options) -> dict[str, Any]:
    """The options of an inner solver, as its parent sees them."""
    return {prefix + key: value for key, value in options.items()}


def _command_line(prefix: str) -> dict[str, str | None]:
    """The options under ``prefix`` in ``sys.argv``, which DOLFINx does not pass on to PETSc."""
    found = {}
    for word, following in zip(sys.argv[1:], [*sys.argv[2:], "-end"], strict=False):
        if word.startswith(f"-{prefix}") and not word.startswith("--"):
            found[word[1 + len(prefix) :]] = (
                None if re.match("--?[A-Za-z]", following) else following
            )
    return found


class UserOptions:
    """A user's options. The command line and the database win over the dictionary."""

    def __init__(self, prefix: str, options: Options | None) -> None:
        if not isinstance(prefix, str):
            raise TypeError(f"petsc_options_prefix must be a string, not {type(prefix).__name__}.")
        if not re.fullmatch(r"([A-Za-z]\w*)?", prefix):
            raise ValueError(f"petsc_options_prefix must be a word, not {prefix!r}.")
        if not isinstance(options, Mapping | None) or not all(
            isinstance(key, str) for key in options or ()
        ):
            raise TypeError("petsc_options must map the names of options to their values.")
        self.prefix = prefix
        self._options = {key.lstrip("-"): value for key, value in (options or {}).items()}
        self._options.update(_command_line(prefix))
        refuse_impossible(self._given())
        # Without a prefix, the database also holds the options of the user's other solvers.
        for message in without_effect(self._given() if prefix else self._options):
            warn(message)

    def _given(self) -> dict[str, Any]:
        return {**self._options, **PETSc.Options(self.prefix).getAll()}

    def __str__(self) -> str:
        return ", ".join(k if v is None else f"{k} {v}" for k, v in self._given().items())

    def __contains__(self, key: str) -> bool:
        return key in translated(self._given()).krylov

    def get(self, key: str) -> Any:
        """The value that the Krylov method will read for an option, if the user has set one."""
        return translated(self._given()).krylov.get(key)

    def has_any(self, beginnings: tuple[str, ...]) -> bool:
        """Whether the name of any option has one of the ``beginnings``."""
        return any(name.startswith(beginnings) for name in translated(self._given()).krylov)

    @property
    def factorisation(self) -> Options | None:
        """If a direct solve is asked for, the options of its factorisation."""
        return translated(self._given()).factorisation

    @contextmanager
    def over(self, defaults: Options) -> Iterator[None]:
        """Put the options, merged over ``defaults``, in the database for the length of a block."""
        database, wanted = PETSc.Options(self.prefix), translated(self._given()).krylov
        hidden = {key: value for key, value in database.getAll().items() if key not in wanted}
        for key in hidden:
            del database[key]
        added = {k: v for k, v in {**defaults, **wanted}.items() if not database.hasName(k)}
        try:
            for key, value in added.items():
                database[key] = value
            yield
        finally:
            for key in added:
                del database[key]
            for key, value in hidden.items():
                database[key] = value
