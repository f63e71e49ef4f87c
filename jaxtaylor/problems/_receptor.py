"""Where the example in SBML and PEtab is."""

from pathlib import Path


def receptor_folder() -> Path:
    """The folder of a small SBML model, `model.xml`, and of its PEtab problem, `problem.yaml`."""
    here = Path(__file__).resolve().parent
    # A wheel carries a copy of the clone's examples/receptor.
    return here / "receptor" if (here / "receptor").is_dir() else here.parents[1] / "examples" / "receptor"
