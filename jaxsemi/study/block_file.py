"""A block as a NumPy archive. docs/methods/formats.md defines the format.

The file ends in a *seal*: its study's id, then a checksum of the file's name and of all earlier bytes.
"""

import hashlib
import io
import re
import zipfile
from typing import Any

import numpy as np

from jaxsemi.study.records import OPTIONAL_FIELDS, Block, ParameterNames

_NAME = re.compile(r"chunk-(\d+)-(\d+)\.npz")
_DIGITS = 64
"""The length of a SHA-256 digest in hexadecimal, and so of both the id and the checksum."""
_REQUIRED_FIELDS = {"estimate", "se", "status"}


def name_of(block: Block) -> str:
    return f"chunk-{block.start:09d}-{block.replicates.stop:09d}.npz"


def replicates_in(name: str) -> range | None:
    """What a file holds according to its name, or None if that is not the name of a block's file."""
    match = _NAME.fullmatch(name)
    return None if match is None else range(int(match[1]), int(match[2]))


def checksum(name: str, content: bytes) -> str:
    return hashlib.sha256(name.encode() + content).hexdigest()


def encode(block: Block, study_id: str) -> bytes:
    """The seal is the archive's comment, which comes last, so `numpy.load` still opens the file."""
    arrays: dict[str, Any] = {"estimate": block.estimate, "se": block.se, "status": block.status.astype(np.int8)}
    arrays.update(block.extras)
    file = io.BytesIO()
    np.savez(file, **arrays)
    # The archive records its comment's length, so the checksum's room is reserved before the checksum is taken.
    with zipfile.ZipFile(file, "a") as archive:
        archive.comment = study_id.encode() + b"0" * _DIGITS
    before_checksum = file.getvalue()[:-_DIGITS]
    return before_checksum + checksum(name_of(block), before_checksum).encode()


def study_id_in(name: str, content: bytes) -> str | None:
    """The id in a file's seal, or None if it has no seal or any byte has changed."""
    before_checksum = content[:-_DIGITS]
    stored_checksum = content[-_DIGITS:]
    if checksum(name, before_checksum).encode() != stored_checksum:
        return None
    return before_checksum[-_DIGITS:].decode()


def _read_arrays(content: bytes) -> dict[str, np.ndarray]:
    """Each array is read whole before it is parsed, so that the archive's own checksum covers its header too."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = {member.removesuffix(".npy"): archive.read(member) for member in archive.namelist()}
    return {field: np.load(io.BytesIO(member), allow_pickle=False) for field, member in members.items()}


def _expected_shapes(replicates: range, names: ParameterNames) -> dict[str, tuple[int, int]]:
    rows = replicates.stop - replicates.start
    by_parameter = dict.fromkeys(["estimate", "se", *OPTIONAL_FIELDS], (rows, sum(map(len, names))))
    by_estimator = dict.fromkeys(["status", "error"], (rows, len(names)))
    return by_parameter | by_estimator


def decode(content: bytes, replicates: range, names: ParameterNames) -> Block | None:
    """None if the file is damaged."""
    try:
        arrays = _read_arrays(content)
    except Exception:  # a flipped bit can raise nearly anything
        return None
    if not _REQUIRED_FIELDS.issubset(arrays):
        return None
    shapes = _expected_shapes(replicates, names)
    if any(values.shape != shapes.get(field) for field, values in arrays.items()):
        return None
    extras = {field: values for field, values in arrays.items() if field not in _REQUIRED_FIELDS}
    return Block(replicates.start, arrays["estimate"], arrays["se"], arrays["status"], extras)
