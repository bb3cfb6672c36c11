"""Writing a file whole, or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from dto.errors import DataError

PathLike = str | os.PathLike[str]
FIGURE_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
PAGE_FORMATS = (".html", ".htm")


def extension(path: PathLike, known: Collection[str]) -> str:
    """The file's extension in lower case, which must be one of `known`."""
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise DataError(f"{path} cannot be written: its extension must be one of {', '.join(known)}.")
    return suffix


def check_writable(path: PathLike, known: Collection[str] | None = None) -> None:
    """Raise now what writing to `path` would raise after a long solve. Nothing is left behind."""
    with _draft(path):
        if known is not None:
            extension(path, known)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A file to write to, which takes the place of `path` in one step if the block ends without an error."""
    with _draft(path) as (draft, target):
        yield draft
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")


@contextmanager
def _draft(path: PathLike) -> Iterator[tuple[Path, Path]]:
    """An empty file beside the target, hence on its file system, and the target with its links followed."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.parent / f".dto-{secrets.token_hex(6)}{Path(path).suffix}"
    try:
        if not target.parent.is_dir():
            raise DataError(f"{path} cannot be written: there is no folder {target.parent}.")
        if target.exists() and not target.is_file():
            raise DataError(f"{path} cannot be written: it is a {'folder' if target.is_dir() else 'device or pipe'}.")
        if target.exists() and not os.access(target, os.W_OK):
            raise DataError(f"{path} cannot be written: it is read-only.")
        draft.touch(exist_ok=False)
        try:
            yield draft, target
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(f"{path} cannot be written: {error.strerror or error}.") from error
