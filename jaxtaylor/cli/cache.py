"""JAX's cache of compiled code. Compiling takes most of a short run, so the next should not repeat it."""

import atexit
import glob
import os
import re
import sys
import warnings
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax

from jaxtaylor.base.writing import write_whole

_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(.*?)'")

# How a frame of Zstandard begins, and the bit of its next byte that announces a checksum (RFC 8878).
_ZSTD, _HAS_CHECKSUM = b"\x28\xb5\x2f\xfd", 0b100


def set_cache(wanted: bool) -> None:
    """This changes how warnings are shown, so call it within `warnings.catch_warnings`."""
    if not wanted:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        # The reader of the model will name the extra that is missing.
        with suppress(OSError, RuntimeError, ImportError):
            folder = cache_folder()
            # The cache holds code, so only its owner may write there.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if chosen := jax.config.values["jax_compilation_cache_dir"]:
        _mend_on_warning(Path(chosen))
        atexit.register(_add_checksums, Path(chosen))


def cache_folder() -> Path:
    from platformdirs import user_cache_dir

    # On Windows, platformdirs would not read the variable.
    return Path(os.environ.get("XDG_CACHE_HOME") or user_cache_dir()).expanduser() / "jaxtaylor"


def _mend_on_warning(folder: Path) -> None:
    """JAX warns of an entry that it cannot read, and compiles again, but it never overwrites one."""
    show = warnings.showwarning

    def mend(message: Warning | str, *arguments: Any, **keywords: Any) -> None:
        if not (trouble := _TROUBLE.match(str(message))):
            return show(message, *arguments, **keywords)
        with suppress(OSError):
            # The warning gives only the function's name, which many models share.
            entries = list(folder.glob(f"{glob.escape(trouble[2])}*-cache"))
            damaged = [entry for entry in entries if _unpacked(entry) is None]
            for entry in damaged or (entries if trouble[1] == "reading" else []):
                entry.unlink(missing_ok=True)

    jax.config.update("jax_raise_persistent_cache_errors", False)
    warnings.filterwarnings("always", _TROUBLE.pattern)
    warnings.showwarning = mend


def _zstd() -> Any:
    """The module with which JAX packs entries, if that is not zlib."""
    return sys.modules.get("compression.zstd") or sys.modules.get("zstandard")


def _unpacked(entry: Path) -> bytes | None:
    # Each module has errors of its own.
    with suppress(Exception):
        packed = entry.read_bytes()
        return (_zstd() if packed.startswith(_ZSTD) else zlib).decompress(packed)
    return None


def _add_checksums(folder: Path) -> None:
    """Unlike zlib, Zstandard as JAX calls it would not notice a flipped bit, and that code would be run."""
    zstd = _zstd()
    for entry in folder.glob("*-cache") if zstd else ():
        with suppress(OSError):
            with entry.open("rb") as file:
                head = file.read(5)
            if head[:-1] == _ZSTD and not head[-1] & _HAS_CHECKSUM and (code := _unpacked(entry)):
                if zstd.__name__ == "zstandard":
                    packed = zstd.ZstdCompressor(write_checksum=True).compress(code)
                else:
                    packed = zstd.compress(code, options={zstd.CompressionParameter.checksum_flag: 1})
                write_whole({entry: packed})
