"""Running tasks on every core, until an interrupt."""

from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from threading import Event, Lock

from jaxtaylor.base.interrupts import POLL_SECONDS, with_settings
from jaxtaylor.base.platform import cores


def in_threads(
    tasks: Iterable[Callable[[], None]], stop: Event, show: Callable[[], None], waits: bool = True
) -> None:
    """Run tasks that watch `stop`, taking each when a core is free. An interrupt sets it, and is not raised.

    Unless it `waits`, this then returns at once, while tasks may still be in a long solve.
    XLA releases the GIL, so the threads share one compiled program and still use a core each.
    """
    # The pool does not wait for a thread whose launch was interrupted, so none may have begun by then.
    supply, lock, launched = iter(tasks), Lock(), Event()

    def work() -> None:
        launched.wait()
        while not stop.is_set():
            with lock:
                task = next(supply, None)
            if task is None:
                return
            task()

    pool, worker = ThreadPoolExecutor(cores()), with_settings(work)
    try:
        pending = {pool.submit(worker) for _ in range(cores())}
        launched.set()
        while pending:
            done, pending = wait(pending, POLL_SECONDS, FIRST_EXCEPTION)
            for future in done:
                future.result()
            show()
    except KeyboardInterrupt:
        stop.set()
    except BaseException:
        stop.set()
        raise
    finally:
        launched.set()
        pool.shutdown(waits, cancel_futures=True)
