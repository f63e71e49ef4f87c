"""JSON files that say what they are, in which version, and whether they are whole."""

import hashlib
import json
from pathlib import Path
from typing import Any

import numpy as np

from jaxtaylor.base.errors import FormatError
from jaxtaylor.base.writing import write_whole

Document = dict[str, Any]


def plain(value: Any) -> Any:
    """What JSON can hold. It has no infinity and no NaN, so those are strings, which `float` reads."""
    if isinstance(value, np.ndarray):
        values = value.ravel().tolist()
        is_plain = value.dtype.kind != "f" or np.isfinite(value).all()
        return {"shape": list(value.shape), "values": values if is_plain else list(map(plain, values))}
    if isinstance(value, dict) or hasattr(value, "_asdict"):
        return {key: plain(x) for key, x in (value if isinstance(value, dict) else value._asdict()).items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return str(value) if isinstance(value, float) and not np.isfinite(value) else value


def array(stored: Document, dtype: type = float) -> np.ndarray:
    return np.array(stored["values"], dtype).reshape(stored["shape"])


def _checksum(content: Document) -> str:
    return hashlib.sha256(json.dumps(content, separators=(",", ":"), sort_keys=True).encode()).hexdigest()


def write(path: Path, kind: str, version: int, content: Document) -> None:
    heading = {"format": f"jaxtaylor {kind}", "version": version, "sha256": _checksum(content)}
    lines = (f"{json.dumps(key)}: {json.dumps(x, allow_nan=False)}" for key, x in (heading | content).items())
    write_whole({path: "{\n" + ",\n".join(lines) + "\n}\n"})


def read(path: Path, kind: str, version: int) -> Document:
    data = path.read_bytes()
    try:
        content = json.loads(data)
    except (ValueError, RecursionError) as error:
        if b"jaxtaylor" not in data[:100].replace(b"\0", b"") or data.startswith(b"\x80"):
            cure = " It looks like a pickle: if you trust it, open it with pickle.load." * data.startswith(
                b"\x80"
            )
            raise FormatError(
                f"{path}: this is not a saved jaxtaylor {kind}, since it is not JSON.{cure}"
            ) from None
        raise FormatError(f"{path}: the file is damaged or cut short: {error}.") from None
    found = content.pop("format", None) if isinstance(content, dict) else None
    if found != f"jaxtaylor {kind}":
        other = f" It is a {found[:40]!r}." if isinstance(found, str) else ""
        raise FormatError(f"{path}: this is not a saved jaxtaylor {kind}.{other}")
    if (stored := content.pop("version", None)) != version:
        raise FormatError(
            f"{path}: it is in version {str(stored)[:20]} of the format, and this release reads "
            f"version {version}. Upgrade jaxtaylor."
        )
    if content.pop("sha256", None) != _checksum(content):
        raise FormatError(f"{path}: the file is damaged or was edited, since it does not match its checksum.")
    return content
