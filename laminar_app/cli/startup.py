"""Keeping short commands short."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_garbage_collection() -> Iterator[None]:
    """Sweeping the libraries' objects, as they load, is a tenth of a small job."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()  # with the next line, this makes them all old without a sweep
        gc.unfreeze()
        gc.enable()
