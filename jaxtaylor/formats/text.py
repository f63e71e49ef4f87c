"""Reading a user's file, whatever saved it. Every file comes in through here."""

import math
import re
from collections.abc import Iterable
from difflib import get_close_matches
from importlib import import_module
from os import PathLike
from pathlib import Path
from typing import Any

from jaxtaylor.base.errors import FormatError as FormatError

MAX_FILE_BYTES = 64 << 20

FilePath = str | PathLike[str]

# A table has too few letters beyond ASCII to tell one code page from another, so only one is offered.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
# A scheme of one letter is a drive.
_ADDRESS = re.compile(r"\s*([A-Za-z][\w+.-]+:[/\\]|urn:|[/\\]{2})")


def optional_module(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Reading SBML and PEtab needs the extra `petab`: pip install 'jaxtaylor[petab]' ({error})."
        ) from None


def local_path(path: FilePath, beside: Path | None = None) -> Path:
    """The path of a file on this machine. `beside` is the file that names it, if one does."""
    if _ADDRESS.match(str(path)) and (beside is not None or str(path)[0] not in "/\\"):
        where = "" if beside is None else f"{beside}: "
        raise FormatError(
            f"{where}{quoted(path)} is a network address. Download the file, and give its path."
        )
    return Path(path) if beside is None else beside.parent / str(path).strip().replace("\\", "/")


def read_bytes(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    if path.exists() and not path.is_file():
        raise FormatError(f"{path}: this is a folder or a device, not a file.")
    with path.open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise FormatError(f"{path}: the file is larger than the limit of {limit >> 20} MiB.")
    if data.startswith((b"PK\x03\x04", b"\x1f\x8b", b"\xd0\xcf\x11\xe0")):
        raise FormatError(f"{path}: this is an archive or a workbook. Unpack it, or save it as text.")
    return data


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    """The text of a file, with plain line ends."""
    # No threshold: a table of ids and symbols looks like noise to a measure that is made for prose.
    matches = optional_module("charset_normalizer").from_bytes(
        read_bytes(path, limit), cp_isolation=_ENCODINGS, threshold=math.inf
    )
    # For the same reason it may rank valid UTF-8 second.
    match = min(matches, key=lambda x: ("\0" in str(x), x.encoding != "utf_8"), default=None)
    if match is None or "\0" in (text := str(match)):
        raise FormatError(f"{path}: this is not text in a known encoding. Save it as UTF-8.")
    return text.lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def quoted(text: object, limit: int = 80) -> str:
    """Text from a file, fit for a message: short, and with control characters escaped."""
    text = str(text)
    return repr(text if len(text) <= limit else text[:limit] + "...")


def suggestion(name: object, known: Iterable[str]) -> str:
    lowered = {x.lower(): x for x in known}
    close = get_close_matches(str(name)[:200].lower(), lowered, 1)
    return f" Did you mean {quoted(lowered[close[0]])}?" if close else ""
