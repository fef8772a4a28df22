"""Intermediate results on disk: arrays, tables and this package's dataclasses, without pickle."""

import dataclasses
import importlib
import json
import os
import struct
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from isal import isal_zlib

from laminar_app.io.atomic import partial_file
from laminar_app.io.images import is_gzip
from laminar_app.io.text import require_file

_WHOLE_FILE_BYTES = 32 * 2**20
_GZIP_TAIL_BYTES = 2**16
_NAME_LENGTH_AT = 26  # in a zip member's header; that of its extra field follows, and then both


class UnreadableError(Exception):
    """An entry is missing or damaged, and must be made again."""


def fingerprint(path: Path) -> str:
    """Text that changes when the file does. Large files are not read through."""
    status = require_file(path).stat()
    with path.open("rb") as file:
        if status.st_size > _WHOLE_FILE_BYTES:
            if not is_gzip(path):
                return f"{status.st_size}@{status.st_mtime_ns}"
            file.seek(-_GZIP_TAIL_BYTES, 2)  # it ends with the checksum of its content
        return f"{status.st_size}:{isal_zlib.crc32(file.read()):08x}"


def save(path: Path, value: Any) -> None:
    arrays: dict[str, Any] = {}
    arrays["layout"] = np.frombuffer(json.dumps(_pack(value, arrays)).encode(), np.uint8)
    with partial_file(path) as partial:
        with partial.open("wb") as file:
            np.savez(file, **arrays)
        partial.replace(path)


def load(path: Path) -> Any:
    """The value that `save` wrote. The archive's checksums catch any damage."""
    try:
        with path.open("rb") as file, zipfile.ZipFile(file) as archive:
            arrays = {Path(m.filename).stem: _read_member(file, m) for m in archive.infolist()}
        return _unpack(json.loads(arrays["layout"].tobytes()), arrays)
    except Exception as error:  # damage can surface in zipfile, numpy or json
        raise UnreadableError(str(error)) from None


def _read_member(file: BinaryIO, member: zipfile.ZipInfo) -> np.ndarray:
    """`np.load` takes several times as long, on copies and a slow checksum."""
    file.seek(member.header_offset + _NAME_LENGTH_AT)
    start = file.seek(sum(struct.unpack("<HH", file.read(4))), os.SEEK_CUR)
    array = np.lib.format.read_array(file, allow_pickle=False)
    file.seek(start)
    header = file.read(member.file_size - array.nbytes)
    if isal_zlib.crc32(array.ravel("A").view(np.uint8).data, isal_zlib.crc32(header)) != member.CRC:
        raise zipfile.BadZipFile(f"{member.filename} has the wrong checksum")
    return array


def copier(value: Any) -> Callable[[], Any]:
    """Each call of it gives what `load` would, had `value` been saved."""
    arrays: dict[str, np.ndarray] = {}
    layout = json.dumps(_pack(value, arrays))
    return lambda: _unpack(
        json.loads(layout), {k: np.array(v, order="A") for k, v in arrays.items()}
    )


def _pack(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        if value.dtype == object:
            return {"objects": [_pack(item, arrays) for item in value]}
        arrays[name := f"array{len(arrays)}"] = value
        return {"array": name}
    if isinstance(value, pd.DataFrame):
        return {"table": _pack({name: column.to_numpy() for name, column in value.items()}, arrays)}
    if dataclasses.is_dataclass(value):
        kind = type(value)
        fields = {f.name: _pack(getattr(value, f.name), arrays) for f in dataclasses.fields(value)}
        return {"class": [kind.__module__, kind.__name__, fields]}
    if isinstance(value, dict):
        return {"dict": [[_pack(key, arrays), _pack(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return {"list" if isinstance(value, list) else "tuple": [_pack(v, arrays) for v in value]}
    if isinstance(value, Path):
        return {"path": str(value)}
    return value.item() if isinstance(value, np.generic) else value


def _unpack(packed: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(packed, dict):
        return packed
    ((tag, content),) = packed.items()
    match tag:
        case "array":
            return arrays[content]
        case "path":
            return Path(content)
        case "table":
            return pd.DataFrame(_unpack(content, arrays))
        case "dict":
            return {_unpack(key, arrays): _unpack(item, arrays) for key, item in content}
        case "class":
            module, name, fields = content
            ours = module.startswith("laminar_app.")
            kind: Any = getattr(importlib.import_module(module), name) if ours else None
            if not dataclasses.is_dataclass(kind):
                raise TypeError(f"{module}.{name} is not one of this package's dataclasses")
            return kind(**{key: _unpack(item, arrays) for key, item in fields.items()})  # type: ignore[operator]
    items = [_unpack(item, arrays) for item in content]
    return (
        np.array(items, object) if tag == "objects" else tuple(items) if tag == "tuple" else items
    )
