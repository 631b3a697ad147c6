"""The C compiler, and the folder that keeps what it has built.

An entry is built in a folder of its own and then renamed into place. So there are no locks: a run
that is killed leaves nothing in the way, and jobs that share a cold cache do not wait. An entry
lists its files with their sizes, and is built again if it has lost any, as to a disk's cleaner.
"""

import hashlib
import json
import logging
import os
import platform
import shlex
import shutil
import stat
import subprocess
import sysconfig
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from hdg_ocp.errors import HDGError, InstallationError

PORTABLE_FLAGS = ("-O3", "-g0", "-fno-math-errno", "-ffp-contract=fast", "-pipe")
OPTIONAL_FLAGS = ("-march=native", "-fopenmp-simd")
INVENTORY = "inventory.json"

# The folder that takes this process's new entries, once the cache folder has refused one.
_overflow: list[Path] = []


def digest(*parts: object) -> str:
    """A short hash of the ``repr`` of some objects, for use as a cache key."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]


@cache
def source(module_file: str) -> str:
    """The hash of a module's text, for the cache keys of what that module generates."""
    return digest(Path(module_file).read_bytes())


def processor() -> str:
    """The processor's instruction set, which code built with ``-march=native`` depends on."""
    features = platform.machine()
    try:
        with open("/proc/cpuinfo") as lines:
            return features + next(x for x in lines if x.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return features + platform.node()


def _subfolder() -> str:
    """The name of the subfolder for this processor, Python, compiler and kind of entry."""
    return digest(processor(), sysconfig.get_config_var("SOABI"), os.environ.get("CC"), INVENTORY)


@cache
def folder() -> Path:
    """The cache folder for this processor: the first candidate that is writable."""
    user = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    chosen = os.environ.get("HDG_OCP_CACHE")
    # A user without a home, as in a container, leaves the tilde as it is.
    if chosen or user.is_absolute():
        path = Path(chosen or user / "hdg-ocp").absolute() / _subfolder()
        if _is_writable(path):
            return path
    try:
        return _temporary_folder()
    except OSError as error:
        raise _unwritable(error) from error


@cache
def _temporary_folder() -> Path:
    """A cache folder among the temporary files, to which only this user can write."""
    parent = Path(tempfile.gettempdir()) / f"hdg-ocp-{os.getuid()}"
    if _is_writable(parent) and _is_private(parent) and _is_writable(parent / _subfolder()):
        return parent / _subfolder()
    return Path(tempfile.mkdtemp(prefix="hdg-ocp-"))


def _unwritable(error: OSError) -> InstallationError:
    return InstallationError(
        f"Compiled code can be written neither to its cache nor to a temporary folder ({error}). "
        "Set HDG_OCP_CACHE to a folder on a disk with room."
    )


def _is_writable(path: Path) -> bool:
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(path, os.W_OK | os.X_OK)


def _is_private(path: Path) -> bool:
    """Whether only this user can write to a folder, as is needed to load code from it."""
    status = path.lstat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def find(key: str) -> Path | None:
    """The folder of a cache entry, if it is there with all its files."""
    for path in (place / key for place in (folder(), *_overflow)):
        with suppress(OSError, ValueError):
            sizes = json.loads((path / INVENTORY).read_text())
            if all(_size(path / name) == size for name, size in sizes.items()):
                return path
    return None


def _size(file: Path) -> int | None:
    return file.stat().st_size if file.is_file() else None


def entry(key: str, build: Callable[[Path], object]) -> Path:
    """The folder of a cache entry, which ``build`` fills if it is missing or incomplete.

    If the cache's disk is full, the entry goes to a temporary folder. Else a solution would be
    lost for want of the little code that saves or draws it.
    """
    if found := find(key):
        return found
    place = _overflow[0] if _overflow else folder()
    try:
        return _built(place / key, build)
    # The compiler fails on a full disk as it does for any other reason.
    except (OSError, InstallationError) as error:
        with suppress(OSError, InstallationError):
            if (other := _temporary_folder()) != place:
                found = _built(other / key, build)
                _overflow.append(other)
                logging.getLogger("hdg_ocp").warning(
                    f"The cache {place} seems to be full, so compiled code goes to {other}. Make "
                    "room, or set HDG_OCP_CACHE to another folder."
                )
                return found
        if isinstance(error, OSError):
            raise _unwritable(error) from error
        raise


def _built(path: Path, build: Callable[[Path], object]) -> Path:
    """Build an entry as a draft, and put it, or those of its files that are missing, in place."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    draft = Path(tempfile.mkdtemp(prefix="draft-", dir=path.parent))
    try:
        build(draft)
        sizes = {file.name: _size(file) for file in draft.iterdir() if file.is_file()}
        (draft / INVENTORY).write_text(json.dumps(sizes))
        try:
            draft.rename(path)
        except OSError:
            # The entry has lost files, or another process was quicker and now uses them.
            for name, size in sizes.items():
                if _size(path / name) != size:
                    (draft / name).replace(path / name)
            (draft / INVENTORY).replace(path / INVENTORY)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return path


def remembered(key: str, compute: Callable[[], object]) -> Any:
    """The result of ``compute`` as read back from JSON; computed only if the cache lacks it."""
    found = entry(key, lambda draft: (draft / "value.json").write_text(json.dumps(compute())))
    return json.loads((found / "value.json").read_text())


def compiler() -> list[str]:
    """The command of the C compiler that FFCx uses too."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if shutil.which(command[0]) is None:
        raise InstallationError(
            f"The C compiler {command[0]!r} was not found, and forms are compiled at run time. "
            "Install one (`apt install gcc`, `conda install c-compiler`), or name it in CC."
        )
    return command


def compile_library(sources: list[Path], library: Path, flags: list[str]) -> None:
    """Build a shared library."""
    command = [*compiler(), "-std=c11", "-shared", "-fPIC", *flags, *map(str, sources)]
    # The compiler's own files go beside the library, so that only one disk needs room.
    env = {**os.environ, "TMPDIR": str(library.parent)}
    output = ["-o", str(library), "-lm"]
    result = subprocess.run([*command, *output], capture_output=True, text=True, env=env)
    if result.returncode != 0:
        raise InstallationError(
            "The C compiler failed. Check it, or name another in CC. If the disk is full, set "
            "HDG_OCP_CACHE to a folder on another.\n"
            f"{shlex.join(command)}\n{result.stderr}"
        )


@cache
def flags() -> list[str]:
    """The optimisation flags that the compiler accepts, and those in ``HDG_OCP_CFLAGS``."""

    def probe(draft: Path) -> None:
        source = draft / "probe.c"
        source.write_text("int probe(void) { return 0; }\n")
        accepted = list(PORTABLE_FLAGS)
        compile_library([source], draft / "probe.so", accepted)
        for flag in OPTIONAL_FLAGS:
            try:
                compile_library([source], draft / "probe.so", [*accepted, flag])
            except HDGError:
                continue
            accepted.append(flag)
        (draft / "flags").write_text(shlex.join(accepted))

    found = entry(digest(PORTABLE_FLAGS, OPTIONAL_FLAGS), probe) / "flags"
    return shlex.split(found.read_text()) + shlex.split(os.environ.get("HDG_OCP_CFLAGS", ""))
