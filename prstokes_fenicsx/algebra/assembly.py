"""A block matrix that is summed from cell matrices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from prstokes_fenicsx._parallel import Route
from prstokes_fenicsx.algebra.blocks import BlockMatrix
from prstokes_fenicsx.algebra.storage import Blocks
from prstokes_fenicsx.spaces.space import Space


class CellMatrix(BlockMatrix):
    """The couplings within the cells of ``space``, and those of some ``extra`` blocks.

    A kernel adds cell matrices to the lower triangle of the local nodes. Ghosts are numbered
    last, so their rows hold all that concerns other ranks; :meth:`finish` sends that on.
    """

    def __init__(self, space: Space, extra: Sequence[Blocks]) -> None:
        a, b = (space.nodes[:, index].ravel() for index in np.tril_indices(space.basis.size, -1))
        ghosts = np.arange(space.owned, space.local, dtype=np.int32)
        pairs = np.append(np.maximum(a, b), ghosts), np.append(np.minimum(a, b), ghosts)
        shared = pairs[0] >= space.owned
        keys = np.unique(pairs[0][shared].astype(np.int64) * space.local + pairs[1][shared])
        rows, columns = np.divmod(keys, max(space.local, 1))
        self._mirrored = rows != columns
        rows, columns = (
            np.append(rows, columns[self._mirrored]),
            np.append(columns, rows[self._mirrored]),
        )
        index_map = space.V.dofmap.index_map
        owners = np.append(np.full(space.owned, space.comm.rank), index_map.owners)[rows]
        self._route = Route(space.comm, owners)
        rows, columns = self._route.send(space.numbers[np.stack([rows, columns], axis=1)]).T
        given = Blocks(
            np.concatenate([rows - index_map.local_range[0], *(part.rows for part in extra)]),
            np.concatenate([columns, *(part.columns for part in extra)]),
            np.empty(0),
        )
        super().__init__(space.comm, space.dim, space.owned, pairs, given)

    def finish(self, extra: Sequence[Blocks]) -> None:
        """Complete the matrix after the kernel has run, with the new values of ``extra``."""
        shared = self.storage.blocks[self.storage.starts[self.storage.owned] :]
        received = self._route.send(np.concatenate([shared, shared[self._mirrored].mT]))
        self.storage.complete(np.concatenate([received, *(part.values for part in extra)]))
