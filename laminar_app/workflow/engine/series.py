"""Streaming each series to the stages without decompressing or resampling it over and over."""

import secrets
import shutil
import threading
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from pathlib import Path

import numpy as np

from laminar_app.compute import awaited, spare_core, stop_if_interrupted
from laminar_app.io.atomic import PARTIAL, make_folder
from laminar_app.io.images import is_gzip
from laminar_app.io.runs import Run
from laminar_app.io.series_copy import SeriesCopy
from laminar_app.workflow.engine.progress import Progress

# A copy may take this share of the free disk.
_DISK_SHARE = 0.2
_AHEAD = 3  # blocks; the first one takes its user that much longer than the others


class SeriesReader:
    """Between its planned `passes`, a series is kept uncompressed in `folder` if there is room."""

    def __init__(self, passes: Counter[Run], folder: Path, progress: Progress) -> None:
        self._passes, self._folder, self._progress = passes, folder, progress
        self._copies: dict[Run, SeriesCopy] = {}
        self._lock = threading.Lock()

    def blocks(self, run: Run) -> Iterator[np.ndarray]:
        with self._lock:
            copy = self._copies.get(run)
            is_slow = run.preprocessing == "own" or is_gzip(run.bold)
            keep = copy is None and self._passes[run] > 1 and is_slow
        if copy:
            source = copy.blocks()
        else:
            source = self._copying(run) if keep and self._has_room(run) else run.image.blocks()
        with self._progress.task(f"{run.prefix}: reading", run.image.volumes) as advance:
            for block in source:
                stop_if_interrupted()
                yield block
                advance(len(block))

    def release(self, run: Run) -> None:
        """One of the run's planned passes is over, or is not needed after all."""
        with self._lock:
            self._passes[run] -= 1
            copy = self._copies.pop(run, None) if self._passes[run] <= 0 else None
        if copy:
            copy.remove()

    def close(self) -> None:
        for copy in self._copies.values():
            copy.remove()

    def _has_room(self, run: Run) -> bool:
        free = shutil.disk_usage(make_folder(self._folder)).free
        return 4 * run.image.volumes * run.image.grid.size < _DISK_SHARE * free

    def _copying(self, run: Run) -> Iterator[np.ndarray]:
        copy = SeriesCopy(self._folder / f"{PARTIAL}series-{secrets.token_hex(8)}")
        try:
            yield from copy.taking(_read_ahead(run.image.blocks()))
            if copy.is_whole:
                with self._lock:
                    self._copies.setdefault(run, copy)
        finally:
            if self._copies.get(run) is not copy:
                copy.remove()


def _read_ahead(blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    """The same blocks. A spare thread gets the next ones ready while this one is in use."""
    with spare_core() as found:
        if not found:
            yield from blocks
            return
        pool, take = ThreadPoolExecutor(1), partial(copy_context().run, next, blocks, None)
        try:
            coming = deque(pool.submit(take) for _ in range(_AHEAD))
            while (block := awaited(coming.popleft())) is not None:
                coming.append(pool.submit(take))
                yield block
        finally:
            pool.shutdown(cancel_futures=True)
