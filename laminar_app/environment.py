"""Settings of the process that must be made before the numerical libraries load.

numba, matplotlib and TemplateFlow each want a folder to write in. In a container, and on many
clusters, the installation is read-only and there may be no home.
"""

import atexit
import ctypes
import gc
import hashlib
import os
import platform
import shutil
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).resolve().parent
# The image's kernels are built for this level, which servers have had since about 2015, and not
# for the machine that happened to build it.
PORTABLE_CPU = "x86-64-v3"
_PORTABLE_FLAGS = {"abm", "avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "movbe", "xsave"}
_CPU_INFO = Path("/proc/cpuinfo")
# `docker run --read-only` leaves only the last of these writable.
_TEMPORARY = ("/tmp", "/var/tmp", "/dev/shm")
# glibc's `mallopt`: free bytes that are kept, the size from which a block is mapped apart, heaps.
_MALLOC_OPTIONS = {-1: 2**29, -3: 2**25, -8: 1}


def limit_library_threads() -> None:
    """The app does its own threading, and idle BLAS pools spin. Call it before numpy is loaded."""
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")


def prepare_environment() -> None:
    # Sweeping the libraries' objects for garbage, as they load and at exit, takes half a second.
    gc.set_threshold(*gc.get_threshold()[:2], 1000)
    atexit.register(gc.freeze)
    _reuse_freed_memory()
    place_caches()


def place_caches() -> None:
    if "numba" in sys.modules:  # called from a program that has made these choices already
        return
    for place in (_place_temporary_files, _place_kernels, _place_matplotlib, _place_templates):
        with suppress(OSError):  # without a cache the work is slower, but no different
            place()


def runs_portable_kernels() -> bool:
    return _cpu_flags() >= _PORTABLE_FLAGS


def _reuse_freed_memory() -> None:
    """Else each thread has a heap that keeps returning its pages, and pays to get them again."""
    with suppress(AttributeError, OSError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        for option, value in _MALLOC_OPTIONS.items():
            mallopt(option, value)


def _place_temporary_files() -> None:
    """Python's own last resort is the current folder, which may be an input."""
    for folder in (os.environ.get("TMPDIR"), *_TEMPORARY):
        if folder and Path(folder).is_dir() and _is_writable(Path(folder)):
            os.environ["TMPDIR"] = folder
            return


def _place_kernels() -> None:
    """One folder for each state of the source and each kind of processor.

    numba does not notice a change to a kernel that another file calls, so an upgrade must not meet
    old machine code. Nor may unlike nodes that share a home race for the same file names.
    """
    given, installed = _variable("NUMBA_CACHE_DIR"), PACKAGE / "__pycache__" / "kernels"
    if (PACKAGE.parent / "pyproject.toml").is_file() and _is_writable(given or installed):
        return  # in a checkout, every edit would recompile everything
    source = _digest(*(path.read_bytes() for path in sorted(PACKAGE.rglob("*.py"))))
    if (installed / f"{source}-{PORTABLE_CPU}").is_dir() and runs_portable_kernels():
        os.environ.setdefault("NUMBA_CPU_NAME", PORTABLE_CPU)
    if cpu := os.environ.get("NUMBA_CPU_NAME"):
        os.environ.setdefault("NUMBA_CPU_FEATURES", "")  # else those of this machine are added
    name = f"{source}-{cpu or _digest(platform.machine(), *sorted(_cpu_flags()))}"

    places = [given if given.name == name else given / name] if given else []
    folder = next(filter(_is_writable, [*places, installed / name]), None)
    folder = folder or _own_cache() / "kernels" / name
    os.environ["NUMBA_CACHE_DIR"] = str(folder)
    if (installed / name).is_dir() and not folder.exists():
        _copy_whole(installed / name, folder)  # numba will not read where it cannot write


def _place_matplotlib() -> None:
    given = _variable("MPLCONFIGDIR")
    usual = [given] if given else [_user_folder("config"), _user_folder("cache")]
    if not all(folder and _is_writable(folder) for folder in usual):
        os.environ["MPLCONFIGDIR"] = str(_own_cache() / "matplotlib")


def _place_templates() -> None:
    """In place of a read-only archive, one that links to its files and can take more."""
    usual = _user_folder("cache")
    archive = _variable("TEMPLATEFLOW_HOME") or (usual / "templateflow" if usual else None)
    if archive and _is_writable(archive):
        return
    own = _own_cache() / f"templateflow-{_digest(str(archive))}"
    for path in archive.glob("tpl-fsaverage/*.gii") if archive else ():
        link = own / path.parent.name / path.name
        with suppress(FileExistsError, FileNotFoundError):
            if path.stat().st_size:  # the empty ones are placeholders
                link.parent.mkdir(parents=True, exist_ok=True)
                link.symlink_to(path)
    os.environ["TEMPLATEFLOW_HOME"] = str(own)


@cache
def _own_cache() -> Path:
    """A folder in the user's cache, or else a private one among the temporary files."""
    if (usual := _user_folder("cache")) and _is_writable(usual / "laminar-app"):
        return usual / "laminar-app"
    folder = Path(tempfile.gettempdir()) / f"laminar-app-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    # Kernels are code, and are not to be loaded from where another user can write.
    if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o022:
        return folder
    folder = Path(tempfile.mkdtemp(prefix="laminar-app-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _user_folder(kind: str) -> Path | None:
    """The user's "cache" or "config" folder; None if there is no home."""
    if given := _variable(f"XDG_{kind.upper()}_HOME"):
        return given
    with suppress(RuntimeError, OSError):
        if Path.home().is_dir():
            return Path.home() / f".{kind}"
    return None


def _variable(name: str) -> Path | None:
    return Path(value).absolute() if (value := os.environ.get(name)) else None


def _is_writable(folder: Path) -> bool:
    """Whether it can be made and written in. Permissions do not show a full disk or quota."""
    try:
        nearest = next(place for place in (folder, *folder.parents) if place.exists())
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as file:
            file.write(b"\0")
    except OSError:
        return False
    return True


def _copy_whole(source: Path, target: Path) -> None:
    """Jobs that start together never see half a copy."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        for path in source.glob("*/*.nb[ic]"):
            copy = Path(scratch, "copy", path.relative_to(source))
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)
        Path(scratch, "copy").rename(target)


def _cpu_flags() -> set[str]:
    with suppress(OSError), _CPU_INFO.open() as lines:
        for name, _, words in (line.partition(":") for line in lines):
            if name.strip() in ("flags", "Features"):
                return set(words.split())
    return set()


def _digest(*parts: str | bytes) -> str:
    return hashlib.sha256(b"\0".join(map(os.fsencode, parts))).hexdigest()[:12]
