"""The zip file: written whole or not at all, and checked before anything large is read."""

import hashlib
import json
import math
import os
import shutil
import zipfile
import zlib
from collections.abc import Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.lib import format as npy

from recurx._core.types import Array
from recurx._errors import DataError
from recurx._storage.values import Reader, Writer
from recurx._version import __version__

FORMAT, VERSION = "recurx result", 1
MANIFEST, CHECKSUMS = "result.json", "SHA256SUMS"
MAX_MANIFEST, MAX_BYTES = 2**25, 2**32
#: `write` compresses nothing, so a file that unpacks to many times its size is not ours.
_MAX_EXPANSION = 20
#: Only these unpack a bounded piece at a time.
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError),
    *(ValueError, TypeError, LookupError, AttributeError, ArithmeticError, AssertionError),
)

Location = str | os.PathLike[str]


class Savable:
    """A result that can be written to a file."""

    def save(self, path: Location) -> None:
        """Write this result to a file that `recurx.load` opens, in this and every later release.

        The file holds no id and no subject's row. One that exists is replaced, or if saving fails
        left as it was.

        Examples:
            >>> fit = rx.proportional_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> fit.save("trial.recurx")
            >>> rx.load("trial.recurx").params.equals(fit.params)
            True
        """
        write(path, self)


def write(path: Location, value: Any) -> None:
    writer, target = Writer(), Path(path).resolve()
    head = {"format": FORMAT, "version": VERSION, "recurx": __version__}
    manifest = json.dumps(head | {"result": writer(value)}, allow_nan=False)
    size = len(manifest) + sum(array.nbytes + 256 for array in writer.arrays)
    if len(manifest) > MAX_MANIFEST or size > MAX_BYTES:
        raise DataError(
            f"This result would take {size:,} bytes, {len(manifest):,} of them in labels; the "
            f"limits are {MAX_BYTES:,} and {MAX_MANIFEST:,}. Round the times, or use fewer strata."
        )
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {target}: there is no folder {target.parent}.")
    draft = target.with_name(f".{uuid4().hex}.recurx")
    try:
        with draft.open("xb+") as file:
            if target.is_file():
                shutil.copymode(target, draft)
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(zipfile.ZipInfo(MANIFEST), manifest)
                for number, array in enumerate(writer.arrays):
                    with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                        npy.write_array(member, np.asarray(array, order="C"), (1, 0), False)
                archive.writestr(zipfile.ZipInfo(CHECKSUMS), _checksums(archive))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Location, functions: Mapping[str, Any]) -> Any:
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise DataError(f"{path} is not a saved recurx result: it is no zip file.")
        try:
            with zipfile.ZipFile(file) as archive:
                size = _checked_size(archive, os.fstat(file.fileno()).st_size, path)
                manifest = _manifest(archive, path)
                with archive.open(CHECKSUMS) as listed:
                    if listed.read(MAX_MANIFEST) != _checksums(archive):
                        raise ValueError("it was altered after it was saved")
                arrays = cache(partial(_array, archive, size))
                result = Reader(arrays, functions)(manifest["result"])
                if not isinstance(result, Savable):
                    raise TypeError(f"it holds a {type(result).__name__}, not a result")
                repr(result)  # what cannot be printed fails here
                return result
        except DataError:
            raise
        except (*_DAMAGE, OSError) as error:
            raise DataError(
                f"{path} is truncated or damaged ({type(error).__name__}: {str(error)[:200]})."
            ) from error


def _checked_size(archive: zipfile.ZipFile, on_disk: int, path: Location) -> int:
    if MANIFEST not in archive.namelist():
        raise DataError(f"{path} is not a saved recurx result: it holds no {MANIFEST}.")
    size = sum(member.file_size for member in archive.infolist())
    limit = min(MAX_BYTES, MAX_MANIFEST + _MAX_EXPANSION * on_disk)
    if size > limit or archive.getinfo(MANIFEST).file_size > MAX_MANIFEST:
        raise DataError(f"{path} is too large for a saved result: it unpacks to {size:,} bytes.")
    if any(m.compress_type not in _METHODS for m in archive.infolist()):
        raise ValueError("it was packed again by a method other than deflate")
    return size


def _checksums(archive: zipfile.ZipFile) -> bytes:
    """A line for each other member, as ``sha256sum`` writes them."""
    lines = []
    for name in sorted({*archive.namelist()} - {CHECKSUMS}):
        with archive.open(name) as member:
            lines.append(f"{hashlib.file_digest(member, 'sha256').hexdigest()}  {name}\n")  # type: ignore[call-overload]
    return "".join(lines).encode()


def _manifest(archive: zipfile.ZipFile, path: Location) -> dict[str, Any]:
    with archive.open(MANIFEST) as member:
        manifest = json.loads(member.read(MAX_MANIFEST))
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise DataError(f"{path} is not a saved recurx result: its {MANIFEST} is another's.")
    if manifest["version"] > VERSION:
        raise DataError(
            f"{path} has format version {manifest['version']}, which is newer than the {VERSION} "
            f"that recurx {__version__} reads. Upgrade recurx."
        )
    if manifest["version"] != VERSION:
        raise ValueError(f"there is no format version {manifest['version']}")
    return manifest


def _array(archive: zipfile.ZipFile, longest: int, number: int) -> Array:
    """No more is allocated than the member holds, whatever its header claims."""
    info = archive.getinfo(f"{number}.npy")
    with archive.open(info) as member:
        npy.read_magic(member)
        shape, by_column, dtype = npy.read_array_header_1_0(member)
        size = info.file_size - member.tell()
        plain = dtype.kind in "biufmM" and not by_column and max(shape, default=0) <= longest
        if not plain or math.prod(shape) * dtype.itemsize != size:
            raise ValueError(f"{info.filename} is not the plain array that it claims to be")
        values = np.frombuffer(member.read(size), dtype)
    return values.astype(dtype.newbyteorder("=")).reshape(shape)
