"""The finished starts of a fit, in a file that is always whole."""

from pathlib import Path
from threading import Lock

import jax
import numpy as np

from jaxtaylor.fitting.assembly import Design
from jaxtaylor.fitting.optimise.endings import End, Ending
from jaxtaylor.fitting.optimise.loss import Loss, Point
from jaxtaylor.fitting.optimise.starts import Settings
from jaxtaylor.fitting.stored import documents
from jaxtaylor.fitting.stored.documents import array, plain

VERSION = 1

# On another machine or release, the same model gives a loss that is the same to this share of its scale.
DOUBLE_SAME, SINGLE_SAME = 1e-5, 1e-2


class Checkpoint:
    """Each process of `jax.distributed` has a file of its own."""

    def __init__(self, path: Path, design: Design, first: np.ndarray, settings: Settings) -> None:
        self._path = path.with_name(f"{path.name}.{jax.process_index()}") if jax.process_index() else path
        space, self._lock, self.ends = design.space, Lock(), list[End]()
        self._call = plain(
            {
                "data": design.digest,
                "parameters": [space.names, space.log],
                "bounds": space.numbers(np.array([space.lower, space.upper])),
                "start": np.array([space.numbers(first), space.numbers(space.start)], np.float32),
                "seed": settings.seed,
                "max_iterations": settings.max_iterations,
                "optimizer": settings.optimizer is not None,
            }
        )
        if self._path.exists() and self._path.stat().st_size:
            stored = documents.read(self._path, "checkpoint", VERSION)
            for name in (name for name, x in self._call.items() if stored["call"][name] != x):
                raise self._foreign(name)
            self.ends = [
                End(x["number"], Ending[x["ending"]], float(x["loss"]), array(x["x"]), array(x["history"]))
                for x in stored["starts"]
            ]
        # A file that cannot be written should say so before the work.
        self._write()

    def _foreign(self, what: str) -> ValueError:
        return ValueError(
            f"{self._path} is the checkpoint of another fit, which differs in its {what}. Repeat that call, "
            "delete the file, or give another path."
        )

    def check_model(self, objective: Loss, first: Point) -> None:
        for end in sorted(self.ends, key=lambda end: end.loss)[:1]:
            point = first if end.loss == np.inf else objective(end.x)
            margin = (SINGLE_SAME if objective.is_single else DOUBLE_SAME) * point.scale
            if not (point.loss == end.loss or abs(point.loss - end.loss) <= margin):
                raise self._foreign("model, noise or priors")

    def keep(self, end: End) -> None:
        with self._lock:
            self.ends = [*self.ends, end]
            self._write()

    def _write(self) -> None:
        starts = [plain(end._replace(ending=end.ending.name)) for end in self.ends]  # type: ignore[arg-type]
        documents.write(self._path, "checkpoint", VERSION, {"call": self._call, "starts": starts})
