"""All that the package uses of its libraries' private names. Check it after an upgrade."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import ufl
from dolfinx import fem, mesh

#: UFL's view of a Basix element. FFCx asks a subclass of it for its tables.
BasixElement: Any = basix.ufl._BasixElement


def paired_mesh(
    comm: MPI.Comm, topology: mesh.Topology, geometry: mesh.Geometry, element: Any
) -> mesh.Mesh:
    """The mesh of an existing topology, and a geometry in the coordinate ``element``."""
    paired = dolfinx.cpp.mesh.Mesh_float64(comm, topology._cpp_object, geometry._cpp_object)
    return mesh.Mesh(paired, ufl.Mesh(element))


def space_numbered_like(V: fem.FunctionSpace, element: Any) -> fem.FunctionSpace:
    """A space that has ``element`` in forms, and the unknowns of ``V`` in assembly."""
    return fem.FunctionSpace(V.mesh, element, V._cpp_object)
