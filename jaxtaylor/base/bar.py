"""A progress bar on the host."""

import sys
from threading import RLock

from tqdm import tqdm

_STYLE = {"bar_format": "{desc} [{bar:30}] {percentage:3.0f}% {unit} ({elapsed})", "miniters": 0}


class _Line(tqdm):
    """Without tqdm's watching thread and its lock between processes, which outlive a bar."""

    monitor_interval, _lock = 0, RLock()


class Bar:
    """One line on standard error. After a `final` state, the next begins a new line."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._line: _Line | None = None

    def show(self, fraction: float, note: str = "", final: bool = False) -> None:
        if (line := self._line) is None:
            line = _Line(desc=self._label, total=1, unit=note, disable=sys.stderr is None, **_STYLE)
        self._line = None if final else line
        line.unit, line.n = note, min(fraction, 1) if fraction > 0 else 0
        line.close() if final else line.update(0)
