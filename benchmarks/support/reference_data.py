"""Where the public data sets and test suites are. Their licences keep them out of the repository.

The environment variable JAXTAYLOR_DATA names the folder, which docs/architecture.md describes.
"""

import os
from pathlib import Path

FOLDER = Path(os.environ.get("JAXTAYLOR_DATA") or Path(__file__).resolve().parents[3] / "shared")
