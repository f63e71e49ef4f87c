"""The files that the command writes."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxtaylor.base.writing import Content, is_stream, write_whole


class NotWritten(Exception):
    """The work was done, but a result could not be stored."""


def check_free(paths: Sequence[Path], force: bool) -> None:
    """Refuse before the work, and not after it."""
    targets = [Path(os.path.realpath(path)) for path in paths]
    if len(set(targets)) < len(paths):
        raise ValueError(f"{paths[0]} is named for two results.")
    for path, target in zip(paths, targets, strict=True):
        if path.is_dir():
            raise ValueError(f"{path} is a folder, where a file is to be written.")
        if os.path.lexists(path) and not is_stream(path) and not force:
            raise ValueError(f"{path} exists. Choose another name, or pass --force to overwrite it.")
        if path.exists() and not os.access(path, os.W_OK):
            raise ValueError(f"{path} cannot be written, since it is read-only.")
        folder = next(part for part in target.parents if part.exists())
        if not is_stream(path) and not (folder.is_dir() and os.access(folder, os.W_OK)):
            raise ValueError(f"{path} cannot be written, since {folder} is read-only or not a folder.")


def check_spared(paths: Sequence[Path], inputs: Iterable[Path], role: str) -> None:
    if overwritten := set(map(os.path.realpath, paths)) & set(map(os.path.realpath, inputs)):
        raise ValueError(f"{overwritten.pop()} is {role}, and is never overwritten.")


@contextmanager
def making(path: Path) -> Iterator[None]:
    """Around the code that works out a file's contents."""
    try:
        yield
    except Exception as error:
        raise NotWritten(f"{path}: {type(error).__name__}: {error}. No file was changed.") from error


def save(files: Mapping[Path, Content]) -> None:
    folders = {part for path in files for part in Path(os.path.realpath(path)).parents}
    missing = sorted(folder for folder in folders if not folder.exists())
    try:
        for folder in missing:
            folder.mkdir(exist_ok=True)
        write_whole(files)
    except BaseException as error:
        for folder in reversed(missing):
            with suppress(OSError):
                folder.rmdir()
        if isinstance(error, OSError):
            raise NotWritten(f"{error.filename}: {error.strerror}. No file was changed.") from error
        raise
