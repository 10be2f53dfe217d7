"""PETSc options that stand in the database only while they are needed."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc

Options = Mapping[str, Any]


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

    def __contains__(self, key: str) -> bool:
        return key in self._options or PETSc.Options(self.prefix).hasName(key)

    def has_any(self, beginnings: tuple[str, ...]) -> bool:
        """Whether the name of any option has one of the ``beginnings``."""
        names = [*self._options, *PETSc.Options(self.prefix).getAll()]
        return any(name.startswith(beginnings) for name in names)

    @contextmanager
    def over(self, defaults: Options) -> Iterator[None]:
        """Put the options, merged over ``defaults``, in the database for the length of a block."""
        database = PETSc.Options(self.prefix)
        added = {k: v for k, v in {**defaults, **self._options}.items() if not database.hasName(k)}
        try:
            for key, value in added.items():
                database[key] = value
            yield
        finally:
            for key in added:
                del database[key]
