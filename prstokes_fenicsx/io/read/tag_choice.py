"""Which of the arrays on a file's elements are tags, and which are fields."""

from __future__ import annotations

import re
from enum import IntEnum

from mpi4py import MPI

import numpy as np

from prstokes_fenicsx._base.parallel import anywhere
from prstokes_fenicsx._base.rows import Integers
from prstokes_fenicsx._base.types import Mask, Reals
from prstokes_fenicsx.io.read.contents import NO_GROUP, SIMPLICES, Block, Contents, DataArray

# What meshio, SimVascular and VMTK call the groups.
_STANDARD = re.compile(
    r"gmsh:physical|\w+:ref|netgen:index|su2:tag|avsucd:material|ModelFaceID|CellEntityIds"
)
# Numbers that programs keep for themselves.
_BOOKKEEPING = re.compile(
    r"gmsh:.*|vtk[A-Z].*|Global(Element|Node|Cell)ID\d*|cell_ids|obj:.*|partition|rank",
    re.IGNORECASE,
)
# These two are matched against each word of a name.
_TAG_WORD = re.compile(
    r"(mesh|cell|facet?)?(tag|mark(er|ing)?|label|region|(sub)?domain|material|physical|zone)s?"
    r"|boundar(y|ies)"
)
_FIELD_WORD = re.compile("viscosity|density|pressure|temperature|velocity|speed|stress|thickness")
# Legacy DOLFIN fills what was never marked with the largest number of the type.
_UNMARKED = (2.0**31 - 1, 2.0**32 - 1, 2.0**63, 2.0**64)


class _Evidence(IntEnum):
    """How surely an array of whole numbers holds tags."""

    NONE = 0
    WHOLE_VALUES = 1
    INTEGER_TYPE = 2
    NAME = 3
    STANDARD_NAME = 4


def choose_tags(
    comm: MPI.Comm, contents: Contents, dim: int, wanted: str | None, argument: str
) -> None:
    """Fill in the groups of the blocks of dimension ``dim`` from their arrays.

    Args:
        comm: The communicator.
        contents: What a file holds.
        dim: The dimension of the cells or of the facets.
        wanted: The name of the array that the user chose, if any.
        argument: The argument by which the user can choose, for messages.
    """
    blocks = [block for block in contents.blocks if block.dim == dim]
    names: list[str | None]
    if wanted is not None:
        _check_wanted(comm, blocks, wanted, argument)
        for block in blocks:
            block.groups = np.full(len(block.groups), NO_GROUP)
        names = [wanted if wanted in block.arrays else None for block in blocks]
    elif anywhere(comm, [np.any(block.groups != NO_GROUP) for block in blocks]):
        return
    else:
        names = [_likeliest(comm, block, argument, contents.notes) for block in blocks]
    found = [name for name in names if name is not None]
    if len(found) > 1:
        contents.notes.append(
            f"several sets of tags were merged, {found}: equal numbers are one group. "
            f"To read only one, name it with {argument}="
        )
    for block, name in zip(blocks, names, strict=True):
        if name is not None:
            block.groups = _groups(comm, contents, block, name)


def named_like_tags(name: str) -> bool:
    """Whether the name of an array alone suggests that it holds tags."""
    return _evidence(name, integer=False) >= _Evidence.NAME


def _evidence(name: str, integer: bool) -> _Evidence:
    """Judge an array by its name and its type."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]
    if _STANDARD.fullmatch(name):
        return _Evidence.STANDARD_NAME
    if _BOOKKEEPING.fullmatch(name):
        return _Evidence.NONE
    if name == "name_to_read":
        return _Evidence.NAME
    # The last word says what a thing is: compare viscosity_region with boundary_temperature.
    for word in reversed(words):
        if _TAG_WORD.fullmatch(word):
            return _Evidence.NAME
        if _FIELD_WORD.fullmatch(word):
            return _Evidence.WHOLE_VALUES if integer else _Evidence.NONE
    return _Evidence.INTEGER_TYPE if integer else _Evidence.WHOLE_VALUES


def _likeliest(comm: MPI.Comm, block: Block, argument: str, notes: list[str]) -> str | None:
    """The name of the array that holds the block's tags, if one does."""
    shape, evidence, unfit = SIMPLICES[block.dim], {}, []
    for name, array in block.arrays.items():
        judged = _evidence(name, array.integer)
        if array.foreign:
            notes.append(f"{name!r} may be for another mesh; to read it, pass {argument}={name!r}")
        elif not _fits_tags(comm, array):
            if array.integer or judged >= _Evidence.NAME:
                unfit.append(name)
        elif judged:
            evidence[name] = judged
    if not evidence:
        for name in unfit:
            notes.append(f"the data {name!r} are not 32-bit integers, so not read as tags")
        return None
    best = max(evidence.values())
    candidates = [name for name, judged in evidence.items() if judged == best]
    # Fields live on cells, so whole numbers on facets are tags whatever their type.
    if best == _Evidence.WHOLE_VALUES and argument == "cell_data":
        notes.append(
            f"the numbers in {candidates} are whole, but were taken for fields. "
            f"If one holds the tags of the {shape}, name it with {argument}="
        )
        return None
    if len(candidates) > 1:
        notes.append(
            f"any of {candidates} could be the tags of the {shape}; the first was read. "
            f"Choose one with {argument}="
        )
    return candidates[0]


def _check_wanted(comm: MPI.Comm, blocks: list[Block], wanted: str, argument: str) -> None:
    """Refuse a choice that is not there, or that cannot be tags."""
    arrays = [block.arrays[wanted] for block in blocks if wanted in block.arrays]
    if not arrays:
        present = sorted({name for block in blocks for name in block.arrays})
        raise ValueError(f"{argument}={wanted!r} is not among its arrays, which are {present}")
    if not all(_fits_tags(comm, array) for array in arrays):
        raise ValueError(f"the data {wanted!r} are not 32-bit integers, so they cannot be tags")


def _is_unmarked(values: Reals) -> Mask:
    return np.isin(values, _UNMARKED)


def _fits_tags(comm: MPI.Comm, array: DataArray) -> bool:
    """Whether all values are 32-bit integers."""
    values = array.values[~_is_unmarked(array.values)]
    return not anywhere(comm, (values != values.round()) | (abs(values) >= 2**31))


def _groups(comm: MPI.Comm, contents: Contents, block: Block, name: str) -> Integers:
    """The groups that the array ``name`` stands for."""
    values = block.arrays[name].values
    unmarked = _is_unmarked(values)
    groups = np.where(unmarked, 0, values).astype(np.int64)
    if name == "gmsh:physical":
        groups = abs(groups)  # Gmsh's sign is the orientation.
        if not _zero_is_a_group(comm, contents, block):
            unmarked |= groups == 0
    elif both := _of_both_signs(comm, groups):
        # Gmsh's groups get these names in the usual conversion to XDMF, and in its own VTK files.
        if name in ("name_to_read", "CellEntityIds"):
            groups = np.where(np.isin(-groups, both), -groups, groups)
            contents.notes.append(f"the tags {both} also occur with Gmsh's minus sign, now dropped")
        elif both != [1]:  # -1 is the common filler for no group.
            contents.notes.append(
                f"the tags {both} in {name!r} also occur with a minus sign. If that is Gmsh's "
                f"mark of a reversed part, the whole group is [{both[-1]}, {-both[-1]}]"
            )
    return np.where(unmarked, NO_GROUP, groups)


def _zero_is_a_group(comm: MPI.Comm, contents: Contents, block: Block) -> bool:
    """Gmsh writes 0 for no group only if it does so for all elements; other programs for any."""
    arrays = [b.arrays["gmsh:physical"] for b in contents.blocks if "gmsh:physical" in b.arrays]
    others = anywhere(comm, [array.values.any() for array in arrays])
    return (block.dim, 0) in contents.names or (others and "gmsh:geometrical" in block.arrays)


def _of_both_signs(comm: MPI.Comm, groups: Integers) -> list[int]:
    """The positive numbers whose negatives occur too."""
    if not anywhere(comm, groups < 0):
        return []
    present = set().union(*comm.allgather(set(np.unique(groups).tolist())))
    return sorted(group for group in present if group > 0 and -group in present)
