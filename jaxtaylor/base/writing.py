"""Writing files whole and together, or not at all."""

import errno
import os
import secrets
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

# Text is written as UTF-8, and a long one may come in pieces.
Content = bytes | str | Iterable[str]


def write_whole(files: Mapping[Path, Content]) -> None:
    """Write every file. After an error or an interrupt all are as they were, and nothing else is left.

    A link is followed, and a file that is replaced keeps its permissions. A pipe or a device cannot be
    replaced, so it is written to directly, once the others are ready. An `OSError` names the path as given.
    """
    drafts = {path: _Draft(path) for path in files if not is_stream(path)}
    is_done = False

    def tidy() -> None:
        for draft in drafts.values():
            # An earlier file that cannot be put back stays under its hidden name.
            with suppress(OSError):
                draft.drop_earlier() if is_done else draft.undo()

    try:
        for path, draft in drafts.items():
            with _naming(path):
                draft.write(files[path])
        for path in [path for path in files if path not in drafts]:
            # A reader that has had enough, such as `head`, is no failure.
            with _naming(path), suppress(BrokenPipeError):
                _write(path, files[path])
        # All step aside before any arrives, so that not even a kill leaves old and new side by side.
        for path, draft in drafts.items() if len(drafts) > 1 else ():
            with _naming(path):
                draft.move_earlier_aside()
        for path, draft in drafts.items():
            with _naming(path):
                draft.new.replace(draft.target)
        is_done = True
    finally:
        _despite_interrupts(tidy)


def is_stream(path: Path) -> bool:
    """Whether there is something here, but no regular file with a name."""
    return path.exists() and not os.path.isfile(os.path.realpath(path))


class _Draft:
    """A file's next contents, under a hidden name beside it, since a rename cannot leave the disk."""

    def __init__(self, path: Path) -> None:
        self.target = Path(os.path.realpath(path))
        self.new = self.target.with_name(f".jaxtaylor-{secrets.token_hex(8)}.new")
        self._earlier = self.new.with_suffix(".old")
        self._has_room = False

    def write(self, content: Content) -> None:
        self.new.touch(exist_ok=False)
        with suppress(FileNotFoundError):
            earlier = self.target.stat()
            if not os.access(self.target, os.W_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            # Only root may give a file away, and some systems have no owners or modes.
            for owner in (-1, earlier.st_uid):
                with suppress(OSError, AttributeError):
                    os.chown(self.new, owner, earlier.st_gid)
            with suppress(OSError):
                self.new.chmod(stat.S_IMODE(earlier.st_mode))
        _write(self.new, content, sync=True)

    def move_earlier_aside(self) -> None:
        with suppress(FileNotFoundError):
            self.target.replace(self._earlier)
        self._has_room = True

    def drop_earlier(self) -> None:
        self._earlier.unlink(missing_ok=True)

    def undo(self) -> None:
        """This goes by what is on the disk, so it is right after any step, and may be repeated."""
        if self._has_room and not self.new.exists():
            self.target.unlink(missing_ok=True)
        self._has_room = False
        self.new.unlink(missing_ok=True)
        if self._earlier.exists():
            self._earlier.replace(self.target)


def _write(path: Path, content: Content, sync: bool = False) -> None:
    text = {} if isinstance(content, bytes) else {"encoding": "utf-8", "errors": "replace"}
    with open(path, "w" if text else "wb", **text) as file:  # type: ignore[call-overload]
        file.writelines([content] if isinstance(content, bytes | str) else content)
        if sync:
            # A network's disk may only now say that it is full.
            file.flush()
            os.fsync(file.fileno())


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def _despite_interrupts(step: Callable[[], None]) -> None:
    try:
        step()
    except KeyboardInterrupt:
        _despite_interrupts(step)
        raise
