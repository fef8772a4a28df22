"""An uncompressed copy of a series, for the passes after the first.

A fast disk takes it directly. Through the page cache it would cost as much processor time as
inflating the series again, push other files out, and count against a job's memory.
"""

import logging
import os
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from io import FileIO
from pathlib import Path
from threading import Thread

import numpy as np

from laminar_app.compute import awaited

log = logging.getLogger(__name__)

_DIRECT = getattr(os, "O_DIRECT", 0)
_SECTOR = 4096
# A disk that falls behind these bytes per second, by so many seconds, is left to the page cache.
_FAST, _PATIENCE = 600e6, 0.2


class SeriesCopy:
    """It only saves time, so a quota or a full disk ends it and nothing else."""

    def __init__(self, path: Path) -> None:
        self._path, self._direct, self._lag = path, bool(_DIRECT), 0.0
        self._places: list[tuple[int, tuple[int, ...]]] = []  # each block's offset and shape
        self.is_whole = False

    def taking(self, blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
        """The same float32 blocks. Each is written while the next is made."""
        written: Future[bool] | None = None
        buffer, offset, works = _aligned(0), 0, True
        with ThreadPoolExecutor(1) as disk:
            for block in blocks:
                works = works and (written is None or awaited(written))
                if works:
                    size = _in_sectors(block.nbytes)
                    buffer = buffer if len(buffer) >= size else _aligned(size)
                    _as_block(buffer, block.shape)[:] = block
                    self._places.append((offset, block.shape))
                    written = disk.submit(self._write, buffer[:size], offset)
                    offset += size
                yield block
            self.is_whole = written is not None and awaited(written)

    def blocks(self) -> Iterator[np.ndarray]:
        """As they were taken. A block is only valid until the next is asked for."""
        if not self._direct:  # mapped, so that a pass pays only for the voxels it takes
            for offset, shape in self._places:
                yield np.asarray(np.memmap(self._path, np.float32, "c", offset, shape))
            return
        largest = max(4 * int(np.prod(shape)) for _, shape in self._places)
        buffers = [_aligned(_in_sectors(largest)) for _ in range(2)]
        with ThreadPoolExecutor(1) as disk:
            coming = disk.submit(self._read, buffers[0], *self._places[0])
            for number, place in enumerate(self._places[1:], 1):
                block = awaited(coming)
                coming = disk.submit(self._read, buffers[number % 2], *place)
                yield block
            yield awaited(coming)

    def remove(self) -> None:
        """Its name goes at once. Some disks take a second to free its space, as it is closed."""
        file = None
        with suppress(OSError):
            file = os.open(self._path, os.O_RDONLY)
        with suppress(OSError):
            self._path.unlink()
        if file is not None:
            Thread(target=os.close, args=(file,)).start()

    def _write(self, data: np.ndarray, offset: int) -> bool:
        start = time.perf_counter()
        try:
            flags = os.O_WRONLY | os.O_CREAT | (_DIRECT if self._direct else 0)
            with FileIO(os.open(self._path, flags, 0o666), "w") as file:
                file.seek(offset)
                rest = data.data
                while len(rest):
                    rest = rest[file.write(rest) :]
        except OSError as error:
            if self._direct:  # not every file system can
                self._direct = False
                return self._write(data, offset)
            log.debug("No uncompressed copy is kept in %s: %s", self._path.parent, error)
            self.remove()
            return False
        self._lag += time.perf_counter() - start - len(data) / _FAST
        self._direct = self._direct and self._lag < _PATIENCE
        return True

    def _read(self, buffer: np.ndarray, offset: int, shape: tuple[int, ...]) -> np.ndarray:
        block = _as_block(buffer, shape)
        with FileIO(os.open(self._path, os.O_RDONLY | _DIRECT)) as file:
            file.seek(offset)
            rest = buffer[: _in_sectors(block.nbytes)].data
            while len(rest):
                if not (count := file.readinto(rest)):
                    raise OSError(f"{self._path} was cut short")
                rest = rest[count:]
        return block


def _in_sectors(size: int) -> int:
    return -(-size // _SECTOR) * _SECTOR


def _aligned(size: int) -> np.ndarray:
    """(size,) bytes that start at a sector's boundary in memory."""
    spare = np.zeros(size + _SECTOR, np.uint8)
    start = -spare.ctypes.data % _SECTOR
    return spare[start : start + size]


def _as_block(buffer: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.ndarray(shape, np.float32, buffer)
