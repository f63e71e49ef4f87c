"""The command `jaxtaylor`: simulate an SBML model, or fit a PEtab problem."""

import os
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stderr, redirect_stdout

import jax

from jaxtaylor.cli.cache import set_cache as _set_cache
from jaxtaylor.cli.fit import fit
from jaxtaylor.cli.options import MISTAKE, NOT_WRITTEN, make_parser
from jaxtaylor.cli.results import NotWritten
from jaxtaylor.cli.signals import Signals
from jaxtaylor.cli.simulate import simulate
from jaxtaylor.cli.streams import Forgiving, say


def main(argv: Sequence[str] | None = None) -> int:
    """Return the exit code. Without `argv` this is the whole program, and after a signal it ends that."""
    options = make_parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    out = Forgiving(sys.stdout)
    with (
        redirect_stdout(out),
        redirect_stderr(Forgiving(sys.stderr)),
        warnings.catch_warnings(),
        Signals() as signals,
    ):
        warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
        code = _run(options, out, signals)
        if signals.received and argv is None:
            # Python would wait for a solve that is still running, or crash beside a compilation.
            os._exit(code)
    return code


def _run(options: Namespace, out: Forgiving, signals: Signals) -> int:
    try:
        try:
            _set_cache(not options.no_cache)
            code = fit(options, out, signals) if options.command == "fit" else simulate(options, out)
        finally:
            signals.hold()
    except NotWritten as error:
        say(f"error: {error}")
        return NOT_WRITTEN
    except BaseException as error:
        # A library may turn the interrupt into an error of its own.
        if signals.received or isinstance(error, KeyboardInterrupt):
            return _interrupted(signals)
        if isinstance(error, OSError) and error.filename:
            say(f"error: {error.filename}: {error.strerror}.")
        elif isinstance(error, OSError | ValueError | ImportError):
            say(f"error: {error}")
        else:
            raise
        return MISTAKE
    return _interrupted(signals) if signals.received else code


def _interrupted(signals: Signals) -> int:
    cause = signal.Signals(signals.received[0]) if signals.received else signal.SIGINT
    say(f"interrupted by {cause.name}.")
    return 128 + cause
