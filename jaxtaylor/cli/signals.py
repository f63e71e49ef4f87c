"""Ctrl-C, a cluster's SIGTERM and a closed terminal's SIGHUP, each as one `KeyboardInterrupt`."""

import _thread
import signal
import sys
import threading
from contextlib import ExitStack
from types import FrameType
from typing import Self

STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]

# Signals often come in pairs, and the second must not spoil the saving. So many of Ctrl-C do give up.
INSISTENT = 3

RETRY_SECONDS = 0.01


class Signals(ExitStack):
    """Within this context the first signal interrupts, and later ones are only noted in `received`."""

    def __init__(self) -> None:
        super().__init__()
        self.received: list[int] = []
        self._is_open = True

    def __enter__(self) -> Self:
        for number in STOPPING if threading.current_thread() is threading.main_thread() else ():
            # What is ignored, as under nohup, stays so.
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                self.callback(signal.signal, number, signal.signal(number, self._receive))
        self._usual_hook, sys.unraisablehook = sys.unraisablehook, self._retry
        self.callback(setattr, sys, "unraisablehook", self._usual_hook)
        return self

    def hold(self) -> None:
        """From now on, only note the first signal too."""
        self._is_open = False

    def release(self) -> None:
        """Undo `hold`. A signal that came meanwhile counts as the first."""
        self._is_open = not self.received

    def _receive(self, number: int, _: FrameType | None) -> None:
        self.received.append(number)
        if self._is_open or (number == signal.SIGINT and self.received.count(number) >= INSISTENT):
            self._is_open = False
            raise KeyboardInterrupt

    def _retry(self, lost: "sys.UnraisableHookArgs") -> None:
        """Python drops an exception in a callback of the garbage collector, and JAX has one."""
        if lost.exc_type is KeyboardInterrupt and self.received:
            threading.Timer(RETRY_SECONDS, _thread.interrupt_main, [self.received.pop()]).start()
            self._is_open = True
        else:
            self._usual_hook(lost)
