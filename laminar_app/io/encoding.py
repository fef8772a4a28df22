"""Results as the bytes of standard files. The same result always gives the same bytes."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterable, Iterator, Mapping
from functools import lru_cache
from itertools import chain
from pathlib import PurePath
from typing import TYPE_CHECKING, Any
from xml.sax.saxutils import escape

import nibabel as nb
import numpy as np
from isal import isal_zlib

from laminar_app.geometry import Grid, Mesh

if TYPE_CHECKING:  # it takes a third of a second to import, and layering needs none of it
    import pandas as pd

_FORMULA_STARTS = ("=", "+", "-", "@", "'")
_STRUCTURES = {"L": "CortexLeft", "R": "CortexRight"}
_GZIP_CONTAINER = 31
# At its levels 1 and 2, the bytes that ISA-L writes depend on where its state lies in memory.
_FASTEST, _SMALLEST = 0, 3


def json_bytes(content: Mapping[str, Any]) -> bytes:
    return (json.dumps(plain(content), indent=2, ensure_ascii=False) + "\n").encode()


def plain(value: Any) -> Any:
    """`value` in JSON's own types. What is not a finite number becomes None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not np.isfinite(value):
        return None
    return str(value) if isinstance(value, PurePath) else value


def tsv_bytes(table: pd.DataFrame) -> bytes:
    """A BIDS table. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    from pandas.api.types import is_bool_dtype, is_numeric_dtype

    cells = table.rename(columns=_inert)
    for column in cells.columns:
        if is_bool_dtype(cells[column]):
            cells[column] = cells[column].map({True: "true", False: "false"})
        elif not is_numeric_dtype(cells[column]):
            cells[column] = cells[column].map(_inert)
    text = cells.to_csv(
        sep="\t", index=False, na_rep="n/a", float_format="%.10g", lineterminator="\n"
    )
    return text.encode()


def restore_text(cell: str) -> str:
    """The text that a cell of `tsv_bytes` stands for."""
    return cell.removeprefix("'")


def _inert(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    text = " ".join(cell.split())
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text or None


def nifti_chunks(
    volumes: np.ndarray | Iterable[np.ndarray],
    grid: Grid,
    count: int = 1,
    repetition_time: float | None = None,
    compress: bool = True,
) -> Iterator[bytes]:
    """A gzipped NIfTI of one 3D or 4D array, or of `count` volumes that arrive in pieces.

    A piece is a whole volume, or its next slices along the last axis.
    """
    shape = (*grid.shape, count)
    if isinstance(volumes, np.ndarray):
        shape = volumes.shape
        volumes = np.moveaxis(volumes, 3, 0) if volumes.ndim == 4 else [volumes]
    arrays = iter(volumes)
    first = next(arrays)
    dtype: Any = {"b": np.dtype("u1"), "f": np.dtype("f4")}.get(first.dtype.kind, first.dtype)
    header = nb.Nifti1Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_qform(grid.affine, code="scanner")
    header.set_sform(grid.affine, code="scanner")
    header.set_xyzt_units("mm", "sec")
    header.set_slope_inter(1, 0)
    header.set_data_offset(header.single_vox_offset)
    if repetition_time:
        header["pixdim"][4] = repetition_time
    packer = isal_zlib.compressobj(_FASTEST, wbits=_GZIP_CONTAINER)
    pack = packer.compress if compress else bytes
    yield pack(header.binaryblock.ljust(header.single_vox_offset, b"\0"))
    for array in chain([first], arrays):
        yield pack(np.ascontiguousarray(array.T, dtype).data)
    if compress:
        yield packer.flush()


def surface_bytes(mesh: Mesh, hemi: str | None, metadata: Mapping[str, str] | None = None) -> bytes:
    """A GIFTI surface in scanner RAS mm. `metadata` goes with the vertices."""
    about = _structure(hemi) | {"GeometricType": "Anatomical"} | dict(metadata or {})
    space = "NIFTI_XFORM_SCANNER_ANAT"
    system = (
        f"<CoordinateSystemTransformMatrix><DataSpace>{space}</DataSpace><TransformedSpace>{space}"
        "</TransformedSpace><MatrixData>1 0 0 0\n0 1 0 0\n0 0 1 0\n0 0 0 1</MatrixData>"
        "</CoordinateSystemTransformMatrix>"
    )
    points = _data_array("POINTSET", mesh.vertices.astype("<f4"), about, system)
    return _gifti([points, _triangles(mesh.faces.astype("<i4").tobytes())], {})


@lru_cache(2)  # all of a hemisphere's surfaces share them
def _triangles(corners: bytes) -> str:
    return _data_array("TRIANGLE", np.frombuffer(corners, "<i4").reshape(-1, 3), {})


def vertex_map_bytes(maps: Mapping[str, np.ndarray], hemi: str | None) -> bytes:
    """A GIFTI file with one named (N,) array per entry."""
    arrays = [_data_array("SHAPE", v.astype("<f4"), {"Name": name}) for name, v in maps.items()]
    return _gifti(arrays, _structure(hemi))


def _structure(hemi: str | None) -> dict[str, str]:
    return {"AnatomicalStructurePrimary": _STRUCTURES[hemi]} if hemi else {}


# nibabel's GIFTI writer spends most of a second per surface in zlib, and cannot be told not to.
def _gifti(arrays: list[str], metadata: Mapping[str, str]) -> bytes:
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<GIFTI Version="1.0" NumberOfDataArrays="{len(arrays)}">'
        f"{_metadata(metadata)}<LabelTable/>{''.join(arrays)}</GIFTI>\n"
    ).encode()


def _metadata(entries: Mapping[str, str]) -> str:
    items = (
        f"<MD><Name>{escape(k)}</Name><Value>{escape(v)}</Value></MD>" for k, v in entries.items()
    )
    return f"<MetaData>{''.join(items)}</MetaData>"


def _data_array(
    intent: str, data: np.ndarray, metadata: Mapping[str, str], system: str = ""
) -> str:
    sizes = " ".join(f'Dim{axis}="{size}"' for axis, size in enumerate(data.shape))
    kind = "FLOAT32" if data.dtype.kind == "f" else "INT32"
    packed = base64.b64encode(isal_zlib.compress(data.tobytes(), _SMALLEST)).decode()
    return (
        f'<DataArray Intent="NIFTI_INTENT_{intent}" DataType="NIFTI_TYPE_{kind}" '
        f'ArrayIndexingOrder="RowMajorOrder" Dimensionality="{data.ndim}" {sizes} '
        'Encoding="GZipBase64Binary" Endian="LittleEndian" ExternalFileName="" '
        f'ExternalFileOffset="0">{_metadata(metadata)}{system}<Data>{packed}</Data></DataArray>'
    )
