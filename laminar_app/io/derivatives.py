"""The output dataset: the one writer of results, and the way to find them again."""

from __future__ import annotations

import io
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from laminar_app._version import __version__
from laminar_app.compute import waiting
from laminar_app.errors import DataError, OutputError
from laminar_app.geometry import Grid, Mesh
from laminar_app.io import encoding
from laminar_app.io.atomic import Content, make_folder, write_file, write_files
from laminar_app.io.catalogue import kinds
from laminar_app.io.dataset import DESCRIPTION, PIPELINE
from laminar_app.io.index import BidsFile, natural_order
from laminar_app.io.text import read_json, read_text

if TYPE_CHECKING:  # they are slow to import, and layering needs neither
    import pandas as pd
    from filelock import FileLock

FORMAT_VERSION = 1
# Columns of names, which stay text even where they look like numbers.
_TEXT_COLUMNS = (
    "hemi",
    "region",
    "layer",
    "contrast",
    "condition",
    "effect",
    "participant_id",
    "run",
    "image",
    "group",
    "versus",
    "trial_type",
    "seed",
    "target",
)

_README = (
    "Signals by cortical layer, written by laminar-app. Start with sub-*.html and group.html.\n"
    "Depth runs from white matter (0) to the pial surface (1), so layer1 is the deepest.\n"
    "Each file's JSON sidecar gives its sources, units and settings.\n"
)

Metadata = Mapping[str, Any] | None


def sidecar_of(path: Path) -> Path:
    for ending in (".nii.gz", ".surf.gii", ".shape.gii", ".func.gii", ".label.gii", path.suffix):
        if path.name.endswith(ending):
            break
    return path.with_name(path.name.removesuffix(ending) + ".json")


def remove_output(path: Path) -> None:
    """Delete a file, and its sidecar unless another file shares that."""
    path.unlink(missing_ok=True)
    sidecar = sidecar_of(path)
    if not any(other != sidecar for other in path.parent.glob(f"{sidecar.stem}.*")):
        sidecar.unlink(missing_ok=True)


def check_format(path: Path, content: Mapping[str, Any], version: int = FORMAT_VERSION) -> None:
    if content.get("FormatVersion", version) != version:
        raise DataError(
            f"{path} has format version {content['FormatVersion']!r}, but this release reads "
            f"version {version}. Upgrade laminar-app."
        )


@dataclass(frozen=True, eq=False)
class Saved:
    """A result on disk. `fields` are its pattern's, with `subject` and `session` if it has them.

    One that the manifest gave out also has its `runs`, and the field `task`: the name of what they
    measure, such as `a` or `a_acq-SE`.
    """

    path: Path
    fields: dict[str, str]
    runs: tuple[str, ...] = ()

    @property
    def entities(self) -> dict[str, str]:
        return BidsFile.of(self.path).entities

    @cached_property
    def sidecar(self) -> dict[str, Any]:
        content = read_json(sidecar_of(self.path))
        check_format(self.path, content)
        return content

    def table(self) -> pd.DataFrame:
        import pandas as pd

        try:
            table = pd.read_csv(
                io.StringIO(read_text(self.path)),
                sep="\t",
                na_values=["n/a"],
                keep_default_na=False,
                dtype=dict.fromkeys(_TEXT_COLUMNS, str),
            )
        except ValueError as error:
            raise DataError(f"{self.path} is damaged ({error}). Delete it and run again.") from None
        for column in table.select_dtypes(exclude=["number", "bool"]):
            table[column] = table[column].map(
                lambda cell: encoding.restore_text(cell) if isinstance(cell, str) else cell
            )
        return table.rename(columns=encoding.restore_text)


@dataclass(frozen=True)
class Derivatives:
    """The output folder."""

    root: Path

    @property
    def private(self) -> Path:
        """Locks and, by default, intermediate results. It can be deleted between runs."""
        return self.root / ".work"

    def check_is_ours(self) -> None:
        """Refuse a folder that holds another dataset."""
        if (self.root / DESCRIPTION).is_file():
            description = read_json(self.root / DESCRIPTION)
            if PIPELINE not in str(description.get("GeneratedBy")):
                raise OutputError(
                    f"{self.root} holds another dataset ({description.get('Name')!r}). "
                    "Give a folder of its own as OUTPUT_DIR."
                )
            check_format(self.root / DESCRIPTION, description)

    def describe(self, links: Mapping[str, Path]) -> None:
        """Make the folder a BIDS dataset. `links` are the inputs that `Sources` refer to."""
        uris = {name: path.as_uri() for name, path in links.items()}
        with self.lock("dataset"):
            kept = read_json(self.root / DESCRIPTION) if (self.root / DESCRIPTION).is_file() else {}
            description = {
                "Name": "Laminar App outputs",
                "BIDSVersion": "1.10.0",
                "DatasetType": "derivative",
                **kept,
                "GeneratedBy": [{"Name": PIPELINE, "Version": __version__}],
                "SourceDatasets": [{"URL": uri} for uri in uris.values()],
                "DatasetLinks": kept.get("DatasetLinks", {}) | uris,
                "FormatVersion": FORMAT_VERSION,
            }
            write_file(self.root / DESCRIPTION, encoding.json_bytes(description))
            if not any(self.root.glob("README*")):
                write_file(self.root / "README", _README)

    def lock(self, name: str) -> FileLock:
        """The system releases it when its holder dies."""
        from filelock import FileLock

        return FileLock(make_folder(self.private) / f"{name}.lock")

    def ignore(self, line: str) -> None:
        """See that `.bidsignore` has this line."""
        path = self.root / ".bidsignore"

        def lines() -> list[str]:
            return read_text(path).splitlines() if path.is_file() else []

        if line not in lines():
            with waiting():
                lock = self.lock("dataset").acquire()
            with lock:
                write_file(path, "".join(f"{each}\n" for each in dict.fromkeys([*lines(), line])))

    def find(self, kind: str, subject: str | None = None) -> list[Saved]:
        """The files of a kind, for all participants or for one, whether current or not."""
        entry = kinds()[kind]
        own = f"sub-{subject or '*'}"
        folder, _, name = entry.pattern.rpartition("/")
        folders = [f"{own}/*", f"{own}/ses-*/*"] if folder == "{folder}" else [folder or "."]
        ending = name.rpartition("}")[2]
        found = []
        for path in (path for place in folders for path in self.root.glob(f"{place}/*{ending}")):
            fields = entry.fields(path.relative_to(self.root).as_posix())
            if fields is not None and subject in (None, fields.get("subject", subject)):
                found.append(Saved(path, fields))
        return sorted(found, key=lambda saved: natural_order(saved.path))


@dataclass
class Writer:
    """Names results by their kind, writes each with its sidecar, and remembers what it wrote.

    `fields` fill the patterns and `metadata` goes into every sidecar; a call can add to both.
    A `loose` folder is no BIDS dataset, and gets no `.bidsignore`. If there are `declared` kinds,
    no other can be written. `kinds` has the kind of each data file among the `written`.
    """

    derivatives: Derivatives
    fields: Mapping[str, str] = field(default_factory=dict)
    metadata: Mapping[str, Any] = field(default_factory=dict)
    loose: bool = False
    declared: Collection[str] | None = None
    written: list[Path] = field(default_factory=list)
    kinds: dict[Path, str] = field(default_factory=dict)

    def table(
        self, kind: str, table: pd.DataFrame, metadata: Metadata = None, **fields: str
    ) -> Path:
        columns = {
            name: about if isinstance(about, dict) else {"Description": about}
            for name, about in kinds()[kind].columns.items()
            if name in table.columns
        }
        return self.file(
            kind, encoding.tsv_bytes(table), {**columns, **(metadata or {})}, True, **fields
        )

    def image(
        self,
        kind: str,
        volumes: np.ndarray | Iterable[np.ndarray],
        grid: Grid,
        metadata: Metadata = None,
        count: int = 1,
        **fields: str,
    ) -> Path:
        """`volumes` is one 3D or 4D array, or `count` 3D arrays that arrive one by one."""
        return self.file(
            kind, encoding.nifti_chunks(volumes, grid, count), metadata, True, **fields
        )

    def surface(self, kind: str, mesh: Mesh, metadata: Metadata = None, **fields: str) -> Path:
        return self.file(
            kind, encoding.surface_bytes(mesh, fields.get("hemi")), metadata, True, **fields
        )

    def vertex_maps(
        self, kind: str, maps: Mapping[str, np.ndarray], metadata: Metadata = None, **fields: str
    ) -> Path:
        return self.file(
            kind, encoding.vertex_map_bytes(maps, fields.get("hemi")), metadata, True, **fields
        )

    def file(
        self,
        kind: str,
        content: Content,
        metadata: Metadata = None,
        sidecar: bool = True,
        **fields: str,
    ) -> Path:
        if self.declared is not None and kind not in self.declared:
            raise ValueError(f"the output {kind!r} is missing from the step's `writes`")
        entry, path = kinds()[kind], self.path(kind, **fields)
        contents = {path: content}
        if sidecar:
            about = {"Description": entry.description} | (
                {"Units": entry.units} if entry.units else {}
            )
            stamp = {"FormatVersion": FORMAT_VERSION, "SoftwareVersion": __version__}
            contents[sidecar_of(path)] = encoding.json_bytes(
                {**about, **self.metadata, **(metadata or {}), **stamp}
            )
        if entry.ignore and not self.loose:
            self.derivatives.ignore(entry.ignore)
        write_files(contents)
        self.written += contents
        self.kinds[path] = kind
        return path

    def remove(self, kind: str, **fields: str) -> None:
        """For tools, whose folders have no manifest. In the app, the engine removes files."""
        assert self.declared is None
        remove_output(self.path(kind, **fields))

    def path(self, kind: str, **fields: str) -> Path:
        values = {"folder": ".", "space": "", "sessions": "", **self.fields, **fields}
        return self.derivatives.root / kinds()[kind].template.format(**values)
