"""Room on a disk: telling its lack from other failures, and finding it out before a write."""

import errno
import os
import tempfile
from pathlib import Path
from typing import IO

# A full disk, a spent quota, and a limit on the size of a file.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
# What a file system answers to a call that it does not offer.
NOT_OFFERED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
BLOCK_BYTES = 2**20


def flush_to_disk(file: IO[bytes]) -> None:
    """Wait until a file is on the disk. A network disk may only then say that it is full."""
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in NOT_OFFERED:
            raise


def reserve(file: IO[bytes], size: int, start: int = 0) -> None:
    """Take the room for ``size`` bytes from ``start`` on in a new file, which then read as zero."""
    try:
        if hasattr(os, "posix_fallocate"):
            return os.posix_fallocate(file.fileno(), start, size)
    except OSError as error:
        if error.errno not in NOT_OFFERED:
            raise
    file.seek(start)
    for done in range(0, size, BLOCK_BYTES):
        file.write(bytes(min(BLOCK_BYTES, size - done)))
    file.flush()


def require_room(folder: Path, size: int, start: int = 0) -> None:
    """Raise an ``OSError`` unless a file of ``start`` bytes in a folder could grow by ``size``.

    It tries, since the disk's count of its free bytes knows neither quotas nor limits on a file.
    """
    with tempfile.TemporaryFile(dir=folder) as file:
        reserve(file, size, start)
        flush_to_disk(file)
