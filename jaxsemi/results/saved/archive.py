"""The file: a zip archive of one JSON document and the arrays that it refers to."""

import io
import json
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsemi.errors import DataError
from jaxsemi.running.folders import local_folder
from jaxsemi.running.whole_files import written_whole

FORMAT = 1
"""Raise it with any change that an earlier release would misread, and keep a fixture of each format."""

_SIGNATURE = "jaxsemi fit"
_DOCUMENT = "fit.json"
_QUICK_COMPRESSION = 1  # influence values hardly shrink further at slower levels
_PICKLE_START = b"\x80"


class Archive(NamedTuple):
    """What a file holds: JSON values, and arrays by their position."""

    document: Any
    arrays: Sequence[np.ndarray]


def _array_name(position: int) -> str:
    return f"arrays/{position}.npy"


def write_archive(path: str | os.PathLike, archive: Archive) -> None:
    header = {"signature": _SIGNATURE, "format": FORMAT, "arrays": len(archive.arrays), "document": archive.document}
    target = local_folder(path)
    if os.fspath(path).endswith(("/", os.sep)) or (target.exists() and not target.is_file()):
        raise ValueError(f"A fit is saved as one plain file, which {os.fspath(path)!r} is not. Name a file.")
    try:
        with (
            written_whole(target) as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=_QUICK_COMPRESSION) as members,
        ):
            members.writestr(_DOCUMENT, json.dumps(header, allow_nan=False))
            for position, array in enumerate(archive.arrays):
                with members.open(_array_name(position), "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)
    except OSError as error:  # which would name the hidden file
        raise OSError(error.errno, f"Cannot write {str(target)!r}: {error.strerror}") from None


def read_archive(path: str | os.PathLike) -> Archive:
    """Every member is read whole, so that its checksum is verified."""
    source = local_folder(path)
    if source.is_dir():
        raise DataError(f"{str(source)!r} is a folder, not a saved fit. A study's folder opens with load_study.")
    with source.open("rb") as file:
        if file.read(1) == _PICKLE_START:
            raise DataError(f"{str(source)!r} is not a saved fit. It looks like a pickle, which pickle.load opens.")
        try:
            with zipfile.ZipFile(file) as members:
                header = json.loads(members.read(_DOCUMENT))
                _check_header(header, source)
                arrays = [_read_array(members, position) for position in range(header["arrays"])]
                return Archive(header["document"], arrays)
        except (DataError, MemoryError):
            raise
        except Exception as error:  # zipfile, zlib, json and NumPy each have errors of their own for damaged bytes
            raise damaged(source, error) from error


def _read_array(members: zipfile.ZipFile, position: int) -> np.ndarray:
    content = io.BytesIO(members.read(_array_name(position)))
    return np.lib.format.read_array(content, allow_pickle=False)


def _check_header(header: dict[str, Any], source: Path) -> None:
    if header["signature"] != _SIGNATURE:
        raise DataError(f"{str(source)!r} is not a saved fit.")
    if header["format"] > FORMAT:
        raise DataError(
            f"{str(source)!r} was saved in format {header['format']} by a newer jaxsemi. This one reads formats up to "
            f"{FORMAT}. Upgrade jaxsemi to open it."
        )


def damaged(path: str | os.PathLike, cause: Exception) -> DataError:
    return DataError(
        f"{os.fspath(path)!r} is damaged, or is not a saved fit ({type(cause).__name__}: {cause}). Restore it from a "
        "copy, or fit again."
    )
