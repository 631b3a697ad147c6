"""Creating and saving a matplotlib figure under MPI, for all the plotting functions.

pyplot is not used, so neither a backend nor a display is needed.
"""

from collections.abc import Callable
from functools import partial
from io import BytesIO
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from hdg_ocp.errors import InstallationError
from hdg_ocp.io.files import checked_path, replacing, writing_to
from hdg_ocp.plotting.scales import make_legible
from hdg_ocp.runtime.paths import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DPI = 150
# Beside panels of a fixed shape, the layout may push a label over the edge.
UNCLIPPED: dict[str, Any] = {"bbox_inches": "tight", "pad_inches": 0.1}


def make_figure(
    comm: MPI.Comm, draw: Callable[["Figure"], None], path: PathLike | None
) -> "Figure | None":
    """Call ``draw`` on a new figure on rank 0, and save it if there is a path.

    Returns the figure on rank 0, and None on the others. An error is raised on all ranks.
    """
    with writing_to(comm, path):
        if comm.rank != 0:
            return None
        try:
            from matplotlib.figure import Figure  # Slow, and only figures need it.
        except ImportError as error:
            raise InstallationError(f"Figures need matplotlib ({error}). Install it.") from error
        figure = Figure(layout="constrained")
        # Without this, a notebook shows figures only once pyplot has been used.
        vars(figure)["_repr_png_"] = partial(_png, figure)
        draw(figure)
        for axes in figure.axes:
            make_legible(axes)
        if path is not None:
            file = checked_path(
                path, [f".{name}" for name in figure.canvas.get_supported_filetypes()]
            )
            # In memory first, since not all of matplotlib's writers report a full disk as such.
            picture = BytesIO()
            figure.savefig(picture, format=file.suffix[1:].lower(), dpi=DPI, **UNCLIPPED)
            with replacing(file) as stream:
                stream.write(picture.getvalue())
        return figure


def _png(figure: "Figure") -> bytes:
    stream = BytesIO()
    figure.savefig(stream, format="png", **UNCLIPPED)
    return stream.getvalue()
