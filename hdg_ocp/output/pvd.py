"""A ``.pvd`` file with its pieces, replaced in one step.

Each write gives its pieces new names. The earlier result stays whole until the small ``.pvd`` file
is replaced, and only then are the pieces that it no longer names removed.
"""

import re
import secrets
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from hdg_ocp.output import vtu
from hdg_ocp.output.blocks import Block, blocks_of
from hdg_ocp.output.fields import ResultFields
from hdg_ocp.output.files import durable, replacing, require_shared, writing_to

# No file with another name is ever removed.
OWN_FILE = re.compile(r"(?P<stamp>[0-9a-f]{12})-((cells|facets)(-\d+\.vtu|\.pvtu)|index\.draft)")


def write_pvd(fields: ResultFields, path: Path) -> None:
    """Write one piece per rank and block, then the files that join them."""
    comm, blocks = fields.grid.comm, blocks_of(fields)
    folder = path.with_name(f"{path.name}.pieces")
    stamp = comm.bcast(secrets.token_hex(6))
    pieces = {
        name: f"{stamp}-{name}-{comm.rank}.vtu"
        for name, block in blocks.items()
        if len(block.points)
    }
    try:
        with writing_to(comm, path):
            folder.mkdir(parents=True, exist_ok=True)
            for name, piece in pieces.items():
                with durable(folder / piece):
                    vtu.write_piece(folder / piece, blocks[name])
        _publish(comm, path, folder, stamp, blocks, pieces)
    except Exception:
        _remove(folder, stamp, keep=False)
        raise
    if comm.rank == 0:
        _remove(folder, stamp, keep=True)
    comm.barrier()


def _publish(
    comm: MPI.Comm,
    path: Path,
    folder: Path,
    stamp: str,
    blocks: dict[str, Block],
    pieces: dict[str, str],
) -> None:
    by_rank = comm.gather(pieces)
    with writing_to(comm, path):
        if by_rank is None:
            return
        indices = {name: folder / f"{stamp}-{name}.pvtu" for name in blocks}
        for name, block in blocks.items():
            sources = [written[name] for written in by_rank if name in written]
            for source in sources:
                require_shared(folder / source)
            with durable(indices[name]) as file:
                file.write(vtu.index_of_pieces(block, sources))
        relative = {name: f"{folder.name}/{index.name}" for name, index in indices.items()}
        with replacing(path, folder / f"{stamp}-index.draft") as file:
            file.write(vtu.index_of_blocks(relative))


def _remove(folder: Path, stamp: str, keep: bool) -> None:
    """Remove the files of one write, or keep only those; then the folder, if it is empty."""
    with suppress(OSError):
        for file in list(folder.iterdir()):
            if (own := OWN_FILE.fullmatch(file.name)) and (own["stamp"] == stamp) != keep:
                file.unlink(missing_ok=True)
        folder.rmdir()
