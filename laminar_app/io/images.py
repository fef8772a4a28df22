"""Images: the header at once, the volumes a few at a time."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any, BinaryIO, cast

import nibabel as nb
import numpy as np
from isal import igzip, isal_zlib
from nibabel.freesurfer.mghformat import MGHHeader

from laminar_app.errors import DataError, InputOutputError, LaminarError
from laminar_app.geometry import Grid
from laminar_app.io.text import require_file
from laminar_app.limits import MAX_AXIS_VOXELS, MAX_GRID_VOXELS, MAX_VOLUMES

BLOCK_BYTES = 16 * 2**20
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_BEST_GZIP_RATIO = 1100
_QUIET = logging.Logger("header fixes", logging.CRITICAL + 1)


@dataclass(frozen=True, eq=False)
class Image:
    """A 3D or 4D image whose data are still on disk. A 3D image is a series of one volume."""

    path: Path
    grid: Grid
    volumes: int
    header_tr: float | None  # seconds
    dtype: np.dtype
    offset: int
    slope: float
    intercept: float

    @property
    def data_bytes(self) -> int:
        return self.volumes * self.grid.size * self.dtype.itemsize

    def blocks(self) -> Iterator[np.ndarray]:
        """Consecutive (volumes, voxels) float32 arrays, the voxels in flat order."""
        step = max(1, min(self.volumes, BLOCK_BYTES // (4 * self.grid.size)))
        with _opened(self.path) as file:
            file.seek(self.offset)
            for start in range(0, self.volumes, step):
                raw = np.empty((min(step, self.volumes - start), self.grid.size), self.dtype)
                if not _fill(file, raw):
                    raise EOFError
                yield self._scaled(raw)
            while file.read(2**20):  # gzip verifies its checksum only at the end
                pass

    def _scaled(self, raw: np.ndarray) -> np.ndarray:
        if (self.slope, self.intercept) == (1, 0):
            return raw.astype(np.float32, copy=False)
        values = (raw * np.float64(self.slope) + self.intercept).astype(np.float32)
        if self.intercept and self.dtype.kind != "f":
            # Zero means "no data", and an intercept seldom leaves a level exactly on it.
            values[np.abs(values) < abs(self.slope) / 2] = 0
        return values

    def volume(self) -> np.ndarray:
        """The data of a 3D image, as float32."""
        if self.volumes != 1:
            raise DataError(f"{self.path} has {self.volumes} volumes, but a 3D image is needed.")
        (block,) = self.blocks()
        return block[0].reshape(self.grid.shape, order="F")


def open_image(path: Path, placed: bool = False) -> Image:
    """Read and check the header of a NIfTI or MGH file. If `placed`, it must have an affine."""
    header = read_header(path)
    shape = tuple(int(size) for size in header.get_data_shape())
    shape += (1,) * (3 - len(shape))
    volumes = prod(shape[3:])
    _check_size(path, shape[:3], volumes)
    dtype = header.get_data_dtype()
    if dtype.kind not in "iuf":
        raise DataError(f"{path} holds {dtype} values, but real numbers are needed.")
    slope, intercept = header.get_slope_inter()
    tr, offset = None, header.get_data_offset()
    if not isinstance(header, MGHHeader):
        if placed and not (header["sform_code"] or header["qform_code"]):
            raise DataError(f"{path} has neither an sform nor a qform, so it has no orientation.")
        time_unit = header.get_xyzt_units()[1]
        offset = max(offset, header.single_vox_offset)
        if len(shape) > 3 and header["pixdim"][4] > 0:
            tr = round(float(header["pixdim"][4]) * _SECONDS.get(time_unit, 1.0), 6)
    grid = _grid_of(path, header)
    image = Image(path, grid, volumes, tr, dtype, offset, slope or 1.0, intercept or 0.0)
    room = path.stat().st_size * (_BEST_GZIP_RATIO if is_gzip(path) else 1)
    if offset + image.data_bytes > room:
        raise _damaged(path, "it is shorter than its header says")
    return image


def read_volume(path: Path) -> tuple[np.ndarray, Grid]:
    """A 3D image as float32, and its grid."""
    image = open_image(path)
    return image.volume(), image.grid


def read_grid(path: Path) -> Grid:
    """An image's grid. Only its header need be there."""
    return _grid_of(path, read_header(path))


def _grid_of(path: Path, header: Any) -> Grid:
    shape = (*(int(size) for size in header.get_data_shape()), 1, 1)
    affine = header.get_best_affine().astype(np.float64)
    if not isinstance(header, MGHHeader):
        affine[:3] *= _MILLIMETRES.get(header.get_xyzt_units()[0], 1.0)
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine)) < 1e-12:
        raise DataError(f"{path} has a singular affine, so its voxels have no place in the world.")
    return Grid((shape[0], shape[1], shape[2]), affine)


def read_header(path: Path) -> Any:
    """nibabel's header object. No extension is read, since one may claim any size."""
    with _opened(require_file(path)) as file:
        start = file.read(540)
    try:
        if path.name.endswith((".mgz", ".mgh")):
            return MGHHeader(start[:90].ljust(MGHHeader.template_dtype.itemsize, b"\0"))
        for kind in (nb.Nifti1Header, nb.Nifti2Header):
            if kind.may_contain_header(start):
                header = kind(start[: kind.sizeof_hdr], check=False)
                header.check_fix(logger=_QUIET)
                header.get_data_shape(), header.get_slope_inter(), header.get_best_affine()
                return header
    except Exception as error:
        raise DataError(f"{path} has a damaged header: {error}.") from None
    raise DataError(f"{path} is not a NIfTI or MGH image, or is cut off inside its header.")


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _check_size(path: Path, shape: tuple[int, ...], volumes: int) -> None:
    size = " × ".join(map(str, shape))
    if min(*shape, volumes) < 1:
        raise DataError(f"{path} is empty: its header gives {size} voxels and {volumes} volumes.")
    if max(shape) > MAX_AXIS_VOXELS or prod(shape) > MAX_GRID_VOXELS:
        raise DataError(
            f"{path} claims {size} voxels. The limit is {MAX_AXIS_VOXELS:,} along an axis and "
            f"{MAX_GRID_VOXELS:,} in all."
        )
    if volumes > MAX_VOLUMES:
        raise DataError(f"{path} claims {volumes:,} volumes. The limit is {MAX_VOLUMES:,}.")


def _fill(file: BinaryIO, array: np.ndarray) -> bool:
    rest = array.reshape(-1).view(np.uint8).data
    while len(rest) and (count := file.readinto(rest)):  # type: ignore[attr-defined]
        rest = rest[count:]
    return not len(rest)


def _damaged(path: Path, how: str) -> LaminarError:
    return DataError(f"{path} is truncated or damaged: {how}. Copy or fetch it again.")


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    try:
        with cast(BinaryIO, igzip.open(path) if is_gzip(path) else path.open("rb")) as file:
            yield file
    except EOFError:
        raise _damaged(path, "it ends before its data do") from None
    except (igzip.BadGzipFile, isal_zlib.IsalError) as error:  # type: ignore[misc]
        raise _damaged(path, str(error)) from None
    except OSError as error:
        raise InputOutputError(f"Cannot read {path}: {error.strerror or error}.") from None
