"""Standard output and error, whose failure must not stop the work."""

import errno
import io
import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import TextIO


class Forgiving(io.StringIO):
    """Passes text on at once. If the stream is full or closed, it keeps the `error` and drops the rest."""

    def __init__(self, stream: TextIO | None) -> None:
        super().__init__()
        self._stream = stream
        self.error = OSError(errno.EBADF, os.strerror(errno.EBADF)) if stream is None else None
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")

    def write(self, text: str) -> int:
        if self._stream is not None and not self.error:
            try:
                self._stream.write(text)
                self._stream.flush()
            except OSError as error:
                self.error = error
                # Python would try again as it exits, and change the exit code.
                with suppress(OSError):
                    self._stream.close()
        return len(text)

    @property
    def failure(self) -> str | None:
        """Why text was lost, unless that is because the reader, such as `head`, had had enough."""
        return self.error.strerror if self.error and self.error.errno != errno.EPIPE else None

    def isatty(self) -> bool:
        return self._stream is not None and not self.error and self._stream.isatty()

    def is_at(self, path: Path) -> bool:
        """Whether the path is another name for this stream, as /dev/stdout is."""
        with suppress(OSError):
            return self._stream is not None and os.path.samestat(path.stat(), os.fstat(self._stream.fileno()))
        return False


def say(message: str) -> None:
    print(f"jaxtaylor: {message}", file=sys.stderr)
