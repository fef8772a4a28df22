"""A copy gives back exactly what it took, or says that it is not whole, on any kind of disk."""

import errno
import os

import numpy as np
import pytest

from laminar_app.io import series_copy
from laminar_app.io.series_copy import SeriesCopy

# No block is a whole number of sectors, and the first is not the largest.
BLOCKS = [np.random.default_rng(n).random((n, 1531), np.float32) for n in (2, 5, 4, 3, 1)]


def reused(blocks):
    buffer = np.empty((5, 1531), np.float32)
    for block in blocks:
        buffer[: len(block)] = block
        yield buffer[: len(block)]


def assert_all_blocks(stream):
    for found, expected in zip(stream, BLOCKS, strict=True):
        np.testing.assert_array_equal(found, expected)
        found[:] = -1  # a stage may work in place


def refuse(monkeypatch, when, code):
    calls, real = [], os.open

    def opening(path, flags, *rest):
        calls.append(flags)
        if when(flags, len(calls)):
            raise OSError(code, os.strerror(code))
        return real(path, flags, *rest)

    monkeypatch.setattr(os, "open", opening)


@pytest.mark.parametrize("disk", ["fast", "slow", "never direct", "direct at first"])
def test_every_pass_gives_the_same_blocks(tmp_path, monkeypatch, disk):
    monkeypatch.setattr(series_copy, "_PATIENCE", -np.inf if disk == "slow" else np.inf)
    if "direct" in disk:
        allowed = 0 if disk == "never direct" else 2
        refuse(
            monkeypatch, lambda flags, n: flags & series_copy._DIRECT and n > allowed, errno.EINVAL
        )
    copy = SeriesCopy(tmp_path / "copy")
    assert_all_blocks(copy.taking(reused(BLOCKS)))
    assert copy.is_whole
    for _ in range(2):
        assert_all_blocks(copy.blocks())
    copy.remove()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("room", [0, 2, 4])
def test_a_full_disk_ends_the_copy_and_not_the_pass(tmp_path, monkeypatch, room):
    monkeypatch.setattr(series_copy, "_DIRECT", 0)
    refuse(monkeypatch, lambda _, n: n > room, errno.ENOSPC)
    copy = SeriesCopy(tmp_path / "copy")
    assert_all_blocks(copy.taking(reused(BLOCKS)))
    assert not copy.is_whole
    assert not list(tmp_path.iterdir())


def test_a_pass_that_is_left_early_gives_no_copy(tmp_path):
    copy = SeriesCopy(tmp_path / "copy")
    stream = copy.taking(reused(BLOCKS))
    next(stream)
    stream.close()
    assert not copy.is_whole
