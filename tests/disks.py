"""A disk that runs out of room."""

import resource
from contextlib import contextmanager


@contextmanager
def room_for(size, applies=True):
    """Within the block, the system refuses this process's writes past a file's first bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    if applies:
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(size), before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
