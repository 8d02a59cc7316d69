"""A study on disk: `study.json` and a NumPy file per chunk. docs/studies.md defines the format."""

import dataclasses
import io
import json
import os
import re
import uuid
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from jaxsemi.errors import DataError
from jaxsemi.study.records import Block, Identity

FORMAT, VERSION = "jaxsemi-study", 1
_MANIFEST, _UNFINISHED = "study.json", ".partial"
_CHUNK = re.compile(r"chunk-(\d+)-(\d+)\.npz")


class Store:
    """A folder's good chunks. With an `identity`, the folder must be new, empty or of that same study.

    Opening a store changes nothing on disk.
    """

    identity: Identity

    def __init__(self, folder: str | os.PathLike, identity: Identity | None = None) -> None:
        self.folder, self.names, self.replicates, self.blocks = Path(folder), list[list[str]](), 0, list[Block]()
        if (self.folder / _MANIFEST).is_file():
            self._read_manifest()
            if identity is not None:
                self._require_same(identity)
            self.blocks = [block for path in sorted(self.folder.iterdir()) if (block := self._read_chunk(path))]
        elif identity is None:
            raise DataError(f"There is no study in {str(folder)!r}: it has no {_MANIFEST}.")
        elif self.folder.is_file() or any(not path.name.startswith(".") for path in self.folder.glob("*")):
            raise DataError(f"{str(folder)!r} holds something other than a study. Name a new or empty folder.")
        else:
            self.identity = identity

    def _read_manifest(self) -> None:
        try:
            manifest = json.loads((self.folder / _MANIFEST).read_text(encoding="utf-8"))
            if (manifest["format"], manifest["version"]) != (FORMAT, VERSION):
                raise ValueError(f"its format is {manifest['format']} version {manifest['version']}; upgrade jaxsemi")
            fields = {field.name: manifest[field.name] for field in dataclasses.fields(Identity)}
            self.identity, self.names, self.replicates = Identity(**fields), manifest["names"], manifest["replicates"]
        except (ValueError, KeyError, TypeError) as error:
            raise DataError(f"Cannot read {str(self.folder / _MANIFEST)!r} ({error}). It was left as it is.") from None

    def _refuse(self, difference: str) -> NoReturn:
        raise DataError(
            f"{str(self.folder)!r} holds a different study: {difference}. It was left as it is; name another."
        )

    def _require_same(self, identity: Identity) -> None:
        for name, wanted in dataclasses.asdict(identity).items():
            stored = getattr(self.identity, name)
            if name == "truth" and list(stored) == list(wanted):  # it may be computed, and so differ by rounding
                same = np.allclose(list(stored.values()), list(wanted.values()), rtol=1e-9, atol=0, equal_nan=True)
            else:
                same = stored == wanted
            if not same:
                self._refuse(f"it has {name} = {stored!r:.200}, not {wanted!r:.200}")

    def require_agreement(self, names: list[list[str]], fresh: Sequence[Block]) -> None:
        """Names cannot show that a function was edited, but its results can."""
        if self.names and self.names != names:
            self._refuse(f"its estimators have the parameters {self.names}, not {names}")
        if not all(stored.agrees_with(block) for stored in self.blocks for block in fresh):
            self._refuse("the same replicates now give other results, so the design or an estimator has changed")

    def _read_chunk(self, path: Path) -> Block | None:
        """None for a damaged chunk, which will be run again. The archive's checksums show any damage."""
        if not (match := _CHUNK.fullmatch(path.name)):
            return None
        start, stop = map(int, match.groups())
        try:
            with np.load(io.BytesIO(path.read_bytes()), allow_pickle=False) as arrays:
                df = arrays["df"] if "df" in arrays else np.full(arrays["se"].shape, np.inf)
                block = Block(start, arrays["estimate"], arrays["se"], arrays["status"], df)
        except (zipfile.BadZipFile, ValueError, KeyError, EOFError, TypeError, NotImplementedError, RuntimeError):
            return None
        wide, narrow = (stop - start, sum(map(len, self.names))), (stop - start, len(self.names))
        return block if [values.shape for values in block[1:]] == [wide, wide, narrow, wide] else None

    def begin(self, names: list[list[str]], replicates: int) -> None:
        """Write the manifest, if it is new or the study has grown."""
        if self.names and replicates <= self.replicates:
            return
        self.names, self.replicates = names, max(replicates, self.replicates)
        header = {"format": FORMAT, "version": VERSION, **dataclasses.asdict(self.identity)}
        self.folder.mkdir(parents=True, exist_ok=True)
        self._put(_MANIFEST, json.dumps(header | {"names": names, "replicates": self.replicates}, indent=1).encode())

    def write(self, block: Block) -> None:
        content = io.BytesIO()
        df: Any = {} if np.isinf(block.df).all() else {"df": block.df}
        np.savez(content, estimate=block.estimate, se=block.se, status=block.status.astype(np.int8), **df)
        self._put(f"chunk-{block.start:09d}-{block.replicates.stop:09d}.npz", content.getvalue())

    def _put(self, name: str, content: bytes) -> None:
        """A file appears under its name whole, or not at all."""
        unfinished = self.folder / f".{uuid.uuid4().hex}{_UNFINISHED}"
        try:
            with unfinished.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            unfinished.replace(self.folder / name)
        except OSError as error:
            unfinished.unlink(missing_ok=True)
            message = f"Cannot write to {str(self.folder)!r}: {error.strerror}. Finished chunks are kept for a rerun"
            raise OSError(error.errno, message) from None
