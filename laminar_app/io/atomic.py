"""Writing a file whole or not at all."""

import filecmp
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from laminar_app.compute import waiting
from laminar_app.errors import InputOutputError, OutputError

Content = bytes | Iterable[bytes]
PARTIAL = ".partial-"


def make_folder(path: Path) -> Path:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OutputError(f"Cannot create the folder {path}: {error.strerror}.") from None
    return path


@contextmanager
def partial_file(final: Path) -> Iterator[Path]:
    """A hidden name beside `final`. Whatever still has that name afterwards is removed."""
    partial = make_folder(final.parent) / f"{PARTIAL}{secrets.token_hex(8)}"
    try:
        yield partial
    except OSError as error:
        kind = OutputError if isinstance(error, PermissionError) else InputOutputError
        raise kind(
            f"Cannot write {final}: {error.strerror or error}. Mend that and run again; finished "
            "work is kept."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_files(contents: Mapping[Path, Content]) -> None:
    """Write a data file and then its companions. A file that would not change is left untouched.

    The data file is never on disk beside companions that describe another version of it.
    """
    with ExitStack() as stack:
        changed = {}
        for path, content in contents.items():
            partial = stack.enter_context(partial_file(path))
            with partial.open("wb") as file:
                file.writelines([content] if isinstance(content, bytes) else content)
                file.flush()
                if not (path.is_file() and filecmp.cmp(partial, path, shallow=False)):
                    with waiting():
                        os.fsync(file.fileno())
                    changed[path] = partial
        if len(changed) > 1 and (data := next(iter(contents))) in changed:
            data.unlink(missing_ok=True)
        for path, partial in reversed(changed.items()):
            partial.replace(path)


def write_file(path: Path, content: Content | str) -> None:
    write_files({path: content.encode() if isinstance(content, str) else content})


def remove_partial_files(folder: Path) -> None:
    """Clear away what a killed job left. Only for a folder that no other job is writing in."""
    for path in folder.rglob(f"{PARTIAL}*"):
        path.unlink(missing_ok=True)
