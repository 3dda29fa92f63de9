"""The zip file: one document, its arrays, and their checksums."""

from __future__ import annotations

import hashlib
import io
import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import LocalBayesError

FORMAT, VERSION = "localbayes fit", 1
DOCUMENT, CHECKSUMS = "fit.json", "SHA256SUMS"
_METHODS = zipfile.ZIP_DEFLATED, zipfile.ZIP_STORED


class Malformed(Exception):
    """Says what is wrong with a file, which `load` then names."""


def _checksums(members: Mapping[str, bytes]) -> bytes:
    lines = (f"{hashlib.sha256(members[name]).hexdigest()}  {name}\n" for name in sorted(members))
    return "".join(lines).encode()


def _room(size: int) -> int:
    """The most that a file of this size may unpack to."""
    return min(limits.UNPACKED, limits.UNPACKED_FREELY + limits.UNPACKED_TIMES * size)


def _as_npy(values: Array) -> bytes:
    stream = io.BytesIO()
    little = values.dtype.newbyteorder("<")
    np.lib.format.write_array(stream, values.astype(little, copy=False), (1, 0), False)
    return stream.getvalue()


def _from_npy(content: bytes) -> Array:
    """The header is held against the size before anything is allocated."""
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise Malformed("an array is not in version 1.0 of the .npy format")
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    size = len(content) - stream.tell()
    if dtype.kind not in "fiub" or math.prod(shape) * dtype.itemsize != size:
        raise Malformed("an array does not hold the numbers that its header promises")
    if max(shape, default=0) > limits.STORED_ROWS:
        raise Malformed("an array is too long")
    values = np.frombuffer(content, dtype, offset=stream.tell())
    return np.array(values.reshape(shape, order="F" if fortran else "C"), dtype.newbyteorder("="))


def _pack(stream: Any, members: Mapping[str, bytes], method: int) -> None:
    stream.seek(0)
    stream.truncate()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, content in members.items():  # with no date, so that one fit gives one file
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, method, compresslevel=1)


def _replace(path: Path, members: Mapping[str, bytes], size: int) -> None:
    """The new file is whole and on the disk before it takes the place of any older one."""
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as stream:
            for method in _METHODS:
                _pack(stream, members, method)
                if size <= _room(stream.tell()):
                    break
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise LocalBayesError(f"path must be text or a Path; got {type(path).__name__}.")
    return Path(os.path.realpath(os.path.expanduser(os.fsdecode(path))))


def write(path: Path, document: dict[str, Any], arrays: Mapping[str, Array]) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **document}, allow_nan=False)
    members = {DOCUMENT: text.encode(), **{name: _as_npy(own) for name, own in arrays.items()}}
    members[CHECKSUMS] = _checksums(members)
    size = sum(map(len, members.values()))
    if size > limits.UNPACKED or len(text) > limits.DOCUMENT or len(members) > limits.MEMBERS:
        raise LocalBayesError(
            f"This fit takes {size / 1e6:,.0f} MB in {len(members):,} parts, which is more than "
            "load() would open. Save it with data=False."
        )
    if path.exists() and not path.is_file():
        raise LocalBayesError(f"{path} is a folder or a device. Give the name of a file.")
    try:
        _replace(path, members, size)
    except OSError as error:
        raise LocalBayesError(
            f"The fit could not be written to {path}: {error.strerror or error}. Any older file "
            "there is as it was. Check the folder and its free space."
        ) from error


def _check_size(entries: list[zipfile.ZipInfo], size: int, path: Path) -> None:
    total = sum(entry.file_size for entry in entries)
    long = any(e.filename == DOCUMENT and e.file_size > limits.DOCUMENT for e in entries)
    if total > _room(size) or long or len(entries) > limits.MEMBERS:
        raise LocalBayesError(
            f"{path} would unpack to {total / 1e6:,.0f} MB in {len(entries):,} parts, past the "
            f"limit. A file of its size may unpack to {_room(size) / 1e6:,.0f} MB, of which "
            f"{limits.DOCUMENT / 1e6:,.0f} MB are JSON, in {limits.MEMBERS:,} parts. No fit is "
            "saved like that: get a new copy."
        )


def _unpacked(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    """No more than the entry says that it holds."""
    if entry.compress_type not in _METHODS:
        raise Malformed("it is compressed in an unknown way")
    with archive.open(entry) as stream:
        return stream.read(entry.file_size)


def _header(content: bytes, path: Path) -> dict[str, Any]:
    document = json.loads(content)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign(path)
    if type(version := document.get("version")) is not int or version < 1:
        raise Malformed("it has no format version")
    if version > VERSION:
        raise LocalBayesError(
            f"{path} is in format {version}, which is newer than this release of localbayes: it "
            f"reads formats up to {VERSION}. Upgrade localbayes."
        )
    return document


def _foreign(path: Path) -> LocalBayesError:
    return LocalBayesError(
        f"{path} is not a fit that localbayes saved. load() opens the files of Results.save(), and "
        "no pickles."
    )


def read(path: Path) -> tuple[dict[str, Any], dict[str, Array]]:
    if not path.is_file():
        raise LocalBayesError(f"There is no file {path}. Check the name and the folder.")
    with open(path, "rb") as stream:
        if stream.read(2) != b"PK":
            raise _foreign(path)
        with zipfile.ZipFile(stream) as archive:
            entries = {entry.filename: entry for entry in archive.infolist() if not entry.is_dir()}
            if DOCUMENT not in entries:
                raise _foreign(path)
            _check_size(list(entries.values()), path.stat().st_size, path)
            members = {DOCUMENT: _unpacked(archive, entries.pop(DOCUMENT))}
            document = _header(members[DOCUMENT], path)
            members |= {name: _unpacked(archive, entry) for name, entry in entries.items()}
    if members.pop(CHECKSUMS, None) != _checksums(members):
        raise Malformed("its contents differ from their checksums")
    del members[DOCUMENT]
    return document, {name: _from_npy(members.pop(name)) for name in list(members)}
