"""A block as a NumPy archive, sealed with its study's identity and a checksum. docs/studies.md defines the format."""

import hashlib
import io
import re
import zipfile
from typing import Any

import numpy as np

from jaxsemi.study.records import DEFAULTS, Block

NAME = re.compile(r"chunk-(\d+)-(\d+)\.npz")
_DIGITS = 64  # of a SHA-256, in hexadecimal


def name_of(block: Block) -> str:
    return f"chunk-{block.start:09d}-{block.replicates.stop:09d}.npz"


def checksum(name: str, content: bytes) -> str:
    return hashlib.sha256(name.encode() + content).hexdigest()


def encode(block: Block, study: str) -> bytes:
    """The seal is the archive's comment, which comes last, so `numpy.load` still opens the file."""
    content, extras = io.BytesIO(), dict[str, Any](block.extras)
    np.savez(content, estimate=block.estimate, se=block.se, status=block.status.astype(np.int8), **extras)
    with zipfile.ZipFile(content, "a") as archive:
        archive.comment = study.encode() + b"0" * _DIGITS
    sealed = content.getvalue()[:-_DIGITS]
    return sealed + checksum(name_of(block), sealed).encode()


def study_of(name: str, content: bytes) -> str | None:
    """The identity in a file's seal, or None if it has no seal or any byte has changed."""
    intact = checksum(name, content[:-_DIGITS]).encode() == content[-_DIGITS:]
    return content[-2 * _DIGITS : -_DIGITS].decode() if intact else None


def decode(name: str, content: bytes, names: list[list[str]]) -> Block | None:
    """None if it is damaged. Each array is read whole first, so the archive's own checksum covers its header too."""
    start, stop = map(int, NAME.fullmatch(name).groups())  # type: ignore[union-attr]
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {member.removesuffix(".npy"): archive.read(member) for member in archive.namelist()}
        arrays = {field: np.load(io.BytesIO(member), allow_pickle=False) for field, member in members.items()}
    except Exception:  # a flipped bit can raise nearly anything
        return None
    shapes = dict.fromkeys(["estimate", "se", *DEFAULTS], (stop - start, sum(map(len, names))))
    shapes |= dict.fromkeys(["status", "error"], (stop - start, len(names)))
    if not {"estimate", "se", "status"} <= arrays.keys() or any(
        shapes.get(key) != x.shape for key, x in arrays.items()
    ):
        return None
    return Block(start, arrays.pop("estimate"), arrays.pop("se"), arrays.pop("status"), arrays)
