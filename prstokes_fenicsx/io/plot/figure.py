"""All ranks sample a flow, and the first draws it."""

from __future__ import annotations

import os
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from prstokes_fenicsx._base.parallel import on_all_ranks
from prstokes_fenicsx.io.drafts import drafted
from prstokes_fenicsx.io.plot.grid import sampled
from prstokes_fenicsx.postprocess.flow import DiscreteFlow

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

QUANTITIES = ("speed", "pressure", "viscosity", "shear_rate")


def _checked(path: str | os.PathLike[str] | None, axes: Axes | None) -> Path | None:
    """The absolute ``path``, if Matplotlib is there and can draw into ``axes`` and write it."""
    try:
        import_module("matplotlib")
    except ImportError as error:
        raise ImportError(
            f"plot needs Matplotlib ({error}). It comes with the extra prstokes-fenicsx[plot]: "
            'in a clone, run pip install ".[plot]".'
        ) from None
    from matplotlib.axes import Axes
    from matplotlib.backend_bases import FigureCanvasBase

    if not isinstance(axes, Axes | None):
        raise TypeError(f"axes must be Matplotlib's Axes, not {type(axes).__name__}.")
    if path is None:
        return None
    file, formats = Path(path).expanduser().absolute(), FigureCanvasBase.get_supported_filetypes()
    if file.suffix[1:].lower() not in formats:
        suffixes = [f".{name}" for name in formats]
        raise ValueError(f"Cannot write {file.name}: the suffix must be one of {suffixes}.")
    return file


def plot_flow(
    flow: DiscreteFlow,
    time: float,
    path: str | os.PathLike[str] | None,
    quantity: str,
    axes: Axes | None,
) -> Figure | None:
    """Draw into rank 0's ``axes`` or a new figure, and write that to rank 0's ``path``."""
    comm, file, figure = flow.discretisation.cells.comm, None, None
    with on_all_ranks(comm):
        if not isinstance(quantity, str) or quantity not in QUANTITIES:
            raise ValueError(f"quantity must be one of {list(QUANTITIES)}, not {quantity!r}.")
        if comm.rank == 0:
            file = _checked(path, axes)
    file, quantity = comm.bcast((file, quantity))
    samples = sampled(flow, quantity)
    with on_all_ranks(comm):
        if comm.rank == 0:
            from prstokes_fenicsx.io.plot.drawing import draw, new_axes

            figure = draw(axes or new_axes(samples), samples, quantity, time)
    if file is not None:
        with drafted(comm, file, Path.is_file) as folder, on_all_ranks(comm):
            if figure is not None:
                figure.savefig(folder / file.name)
    return figure
