"""A velocity space on a mesh: its nodes, its values at points, and the transpose of that."""

from __future__ import annotations

import copy
from collections.abc import Callable

import numpy as np
from dolfinx import fem, la

from prstokes_fenicsx._base.parallel import Route, on_all_ranks
from prstokes_fenicsx._base.types import Indices, Reals
from prstokes_fenicsx.meshes.cells import CellPoints, Cells, ScatteredPoints
from prstokes_fenicsx.meshes.quadrature import Rule, simplex_rule, split_rule
from prstokes_fenicsx.spaces.element import Element


def sum_by(index: Indices, values: Reals, count: int) -> Reals:
    """Add each row of ``values`` to row ``index`` of an array of ``count`` rows."""
    columns = values.reshape(index.size, values.shape[-1]).T
    sums = [np.bincount(index.ravel(), column, count) for column in columns]
    return np.stack(sums, axis=1).astype(float, copy=False)


def to_owners(cells: Cells, V: fem.FunctionSpace, nodes: Indices) -> tuple[Route, Indices]:
    """The route of a row for each of the local ``nodes`` to its owner, and the nodes there."""
    index_map = V.dofmap.index_map
    owners = np.append(np.full(index_map.size_local, cells.comm.rank), index_map.owners)
    route = Route(cells.comm, owners[nodes])
    numbers = index_map.local_to_global(nodes.astype(np.int32))
    return route, route.send(numbers) - index_map.local_range[0]


def owned_values(cells: Cells, V: fem.FunctionSpace, values: Reals) -> Reals:
    """The owned array of a function in ``V``, from its ``values`` by owned cell and node.

    A rank may own a node but none of its cells, as on a submesh. Another rank then sends the value.
    """
    index_map, nodes = V.dofmap.index_map, V.dofmap.list[: cells.count]
    owned = index_map.size_local
    local = np.zeros((owned + index_map.num_ghosts, *values.shape[2:]), dtype=values.dtype)
    local[nodes] = values
    ghosts = np.unique(nodes[nodes >= owned])
    route, arrived = to_owners(cells, V, ghosts)
    local[arrived] = route.send(local[ghosts])
    return local[:owned]


class Space:
    """A DOLFINx space with a corrected basis.

    Arrays of nodal values have a row for each node. *Owned* arrays hold this rank's nodes, and
    *local* arrays its ghosts too. Only owned cells are ever visited, so ghost cells are optional.

    Attributes:
        V: The DOLFINx space.
        nodes: The local nodes of each owned cell.
        facets: Those of them that belong to the cell's facets.
        owned: The number of owned nodes.
        local: The number of local nodes.
        numbers: The global number of each local node.
    """

    def __init__(self, cells: Cells, element: Element, V: fem.FunctionSpace | None = None) -> None:
        self.cells, self.element, self.dim, self.comm = cells, element, cells.dim, cells.comm
        self.V = fem.functionspace(cells.msh, element.ufl) if V is None else V
        self.nodes: Indices = np.ascontiguousarray(self.V.dofmap.list[: cells.count])
        self.facets = self.nodes[:, -self.dim - 1 :]
        index_map = self.V.dofmap.index_map
        self.owned: int = index_map.size_local
        self.local: int = self.owned + index_map.num_ghosts
        self.numbers = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
        self.unknowns: int = index_map.size_global * self.dim
        self._vector = la.vector(index_map, self.dim)
        self._buffer = self._vector.array.reshape(-1, self.dim)

    def moved(self, cells: Cells) -> Space:
        """The same space on the ``cells`` of the moved mesh."""
        twin = copy.copy(self)
        twin.cells = cells
        return twin

    def ghosted(self, owned: Reals) -> Reals:
        """Extend an owned array to a local one."""
        self._buffer[: self.owned] = owned.reshape(-1, self.dim)
        self._vector.scatter_forward()
        return self._buffer.copy()

    def summed(self, local: Reals) -> Reals:
        """Add the ghost rows of a local array to their owners, and return the owned array."""
        self._buffer[:] = local
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._buffer[: self.owned].copy()

    def accumulate(self, nodes: Indices, values: Reals) -> Reals:
        """Sum rows of any length by node over all ranks, into a local array."""
        width = values.shape[-1]
        sums = np.zeros((self.local, width + -width % self.dim))
        sums[:, :width] = sum_by(nodes, values, self.local)
        for start in range(0, width, self.dim):
            part = sums[:, start : start + self.dim]
            part[:] = self.ghosted(self.summed(part))
        return sums[:, :width]

    def count(self, nodes: Indices) -> Reals:
        """How often each local node occurs in ``nodes`` on all ranks together."""
        return self.accumulate(nodes, np.ones((nodes.size, 1)))[:, 0]

    def node_means(self, values: Reals) -> Reals:
        """Average ``values``, (cells, nodes) or (cells, 1), around each node: (cells, nodes)."""
        rows = np.stack(np.broadcast_arrays(values, np.ones(self.nodes.shape)), axis=2)
        sums = self.accumulate(self.nodes, rows)[self.nodes]
        return sums[..., 0] / sums[..., 1]

    def rule(self, degree: int) -> Rule:
        """A rule of ``degree`` on each cell, or on each sub-simplex if the element needs that."""
        return (simplex_rule if self.element.affine else split_rule)(self.dim, degree)

    def coordinates(self) -> Reals:
        """The position of each owned node; on a periodic seam, the lowest of the leftmost."""
        x = self.element.positions @ self.cells.corners
        if not self.cells.periodic:
            return self.from_cells(x)
        route, nodes = to_owners(self.cells, self.V, self.nodes.ravel())
        x = route.send(x.reshape(-1, self.dim))
        # The weights order the axes, and unlike a sort by each in turn they ignore round-off.
        order = np.lexsort((x @ [1, 1e-3, 1e-6][: self.dim], nodes))
        return x[order[np.unique(nodes[order], return_index=True)[1]]]

    def from_cells(self, values: Reals) -> Reals:
        """The owned array that has the ``values``, which are given by owned cell and node."""
        return owned_values(self.cells, self.V, values)

    def function(self, owned: Reals, name: str) -> fem.Function:
        """A function with the given nodal values."""
        function = fem.Function(self.V, name=name)
        function.x.array[:] = self.ghosted(owned).ravel()
        return function

    def pulled_back(self, local: Reals, index: Indices) -> Reals:
        """J⁻¹ times the nodal values of the cells ``index``: the weights of Φ's columns."""
        values = local.reshape(-1, self.dim)[self.nodes[index]]
        return values @ self.cells.inverses[index].transpose(0, 2, 1)

    def evaluate(self, local: Reals, table: Reals, index: Indices) -> Reals:
        """A function's values or gradients, by cell of ``index``, point and components.

        Args:
            local: The nodal values.
            table: The basis's values or gradients at the points.
            index: The cells.
        """
        values = np.tensordot(self.pulled_back(local, index), table, ((1, 2), (-2, -1)))
        jacobians = self.cells.jacobians[index]
        if table.ndim == 4:
            return values @ jacobians.transpose(0, 2, 1)
        return jacobians[:, None] @ values @ self.cells.inverses[index][:, None]

    def basis(self, table: Reals, index: Indices) -> Reals:
        """The basis functions in the cells ``index``: (cells, points, dim, cell's unknowns).

        ``table`` has Φ at each cell's own points.
        """
        J, K = self.cells.jacobians[index], self.cells.inverses[index]
        mapped = np.einsum("cia,cqanb,cbj->cqinj", J, table, K, optimize=True)
        return mapped.reshape(*table.shape[:3], self.element.size * self.dim)

    def values_at(self, local: Reals, sites: ScatteredPoints) -> Reals:
        """The function with the nodal values ``local``, by point and component."""
        table, weights = self.element.values(sites.reference), self.pulled_back(local, sites.index)
        pulled = np.einsum("panj,pnj->pa", table, weights)
        return np.einsum("pia,pa->pi", self.cells.jacobians[sites.index], pulled)

    def gradients_at(self, local: Reals, sites: ScatteredPoints) -> Reals:
        """Its gradient, by point, component and derivative."""
        table, weights = (
            self.element.gradients(sites.reference),
            self.pulled_back(local, sites.index),
        )
        pulled = np.einsum("pabnj,pnj->pab", table, weights)
        return self.cells.jacobians[sites.index] @ pulled @ self.cells.inverses[sites.index]

    def tested(self, moments: Reals, index: Indices) -> Reals:
        """Undo the pull-back of ``moments`` against Φ, by cell of ``index``, node and direction."""
        return moments @ self.cells.inverses[index]

    def integrate(self, data: Callable[[CellPoints], Reals], rule: Rule, gradient: bool) -> Reals:
        """The owned array of ∫ data · v, or of ∫ data : ∇v, for the basis functions v."""
        cells, dim, points = self.cells, self.dim, rule.points
        table = self.element.gradients(points) if gradient else self.element.values(points)
        table = (
            table.reshape(len(points), -1, self.element.size * dim) * rule.weights[:, None, None]
        )
        table = table.reshape(len(points), -1)
        parts = np.empty((cells.count, self.element.size, dim))
        width = dim * dim if gradient else dim
        with on_all_ranks(self.comm):
            for sites in cells.sites(points):
                index = sites.index
                pull = cells.jacobians[index] * cells.volumes[index, None, None]
                if gradient:
                    pull = np.einsum("cia,cbj->cijab", pull, cells.inverses[index])
                values = data(sites).reshape(width, *sites.shape).transpose(1, 2, 0)
                pulled = values @ pull.reshape(-1, width, width)
                moments = pulled.reshape(len(index), -1) @ table.reshape(-1, parts[0].size)
                parts[index] = self.tested(moments.reshape(len(index), -1, dim), index)
        return self.summed(sum_by(self.nodes, parts, self.local))
