"""A study on disk: `study.json` and a NumPy file per chunk. docs/studies.md defines the format."""

import dataclasses
import json
import os
import time
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from jaxtyping import Bool

from jaxsemi.aliases import Options
from jaxsemi.errors import DataError
from jaxsemi.running.folders import local_folder
from jaxsemi.study import chunks
from jaxsemi.study.records import Block, Identity, Traces

FORMAT, VERSION = "jaxsemi-study", 2
_MANIFEST, _UNFINISHED = "study.json", ".partial"
_CLAIM_SECONDS = 2


def _checksum(fields: Any) -> str:
    return chunks.checksum("", json.dumps(fields).encode())


class Store:
    """A folder's good chunks. With an `identity`, the folder must be new, empty or of that same study.

    Opening a store changes nothing on disk.

    Attributes:
        vouched: whether the stored traces show that the study's functions are unchanged.
    """

    identity: Identity

    def __init__(
        self, folder: str | os.PathLike, identity: Identity | None = None, traces: Traces | None = None
    ) -> None:
        self.folder = local_folder(folder)
        self.names: list[list[str]] = []
        self.replicates = 0
        self.blocks: list[Block] = []
        self.traces, self.vouched = dict(traces or {}), False
        self._seal: str | None = None
        self._unsealed, self._written = dict[str, str](), dict[str, Any]()
        # Listed first, so that a folder which another run claims meanwhile is not taken for something else.
        listed = sorted(path for path in self.folder.glob("*") if not path.name.startswith("."))
        if (self.folder / _MANIFEST).is_file():
            self._open(identity)
            self.blocks = [block for path in listed if (block := self._read_chunk(path))]
        elif identity is None:
            cells = " It holds a grid's cells: open one, or run the grid again." * any(
                self.folder.glob(f"*/{_MANIFEST}")
            )
            raise DataError(f"There is no study in {str(folder)!r}: it has no {_MANIFEST}.{cells}")
        elif self.folder.is_file() or listed:
            raise DataError(f"{str(folder)!r} holds something other than a study. Name a new or empty folder.")
        else:
            self.identity = identity

    def _read_manifest(self) -> Options:
        path, deadline = self.folder / _MANIFEST, time.monotonic() + _CLAIM_SECONDS
        while not path.stat().st_size and time.monotonic() < deadline:  # another run is between claiming and writing
            time.sleep(0.02)
        manifest: Options = json.loads(path.read_text(encoding="utf-8"))
        if manifest["format"] != FORMAT or manifest["version"] not in (1, VERSION):
            raise ValueError(f"its format is {manifest['format']} version {manifest['version']}; upgrade jaxsemi")
        if manifest.pop("checksum", None) not in (None, _checksum(manifest)):
            raise ValueError('it was edited or damaged; if its contents are right, remove its "checksum"')
        return manifest

    def _open(self, wanted: Identity | None) -> None:
        try:
            manifest = self._written = self._read_manifest()
            fields: Options = {"externals": []} | manifest
            self.identity = Identity(**{field.name: fields[field.name] for field in dataclasses.fields(Identity)})
            self.names, self.replicates, stored = manifest["names"], manifest["replicates"], dict[str, Any]()
            if manifest["version"] > 1:
                self._seal, self._unsealed, stored = manifest["id"], manifest["unsealed"], manifest["traces"]
        except (ValueError, KeyError, TypeError) as error:
            raise DataError(f"Cannot read {str(self.folder / _MANIFEST)!r} ({error}). It was left as it is.") from None
        if wanted is not None:
            self._require_same(wanted)
        for software in stored.keys() & self.traces.keys():
            for part, digest in self.traces[software].items():
                if stored[software].get(part) != digest:
                    self._refuse(f"{part} has changed")
            self.vouched = True
        self.traces = stored | self.traces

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

    def differences(self, names: list[list[str]], fresh: Sequence[Block]) -> Bool[np.ndarray, "..."]:
        """The fields and columns in which `fresh` replicates differ from the stored ones."""
        if self.names and self.names != names:
            self._refuse(f"its estimators have the parameters {self.names}, not {names}")
        found = [stored.differs_from(block) for stored in self.blocks for block in fresh]
        return np.asarray(np.any(found, axis=0))

    def require_agreement(self, names: list[list[str]], fresh: Sequence[Block], excused: Any = False) -> None:
        if (self.differences(names, fresh) & ~np.asarray(excused)).any():
            self._refuse("the same replicates now give other results, so the design or an estimator has changed")

    def _read_chunk(self, path: Path) -> Block | None:
        """None for a damaged chunk, which will be run again."""
        if not chunks.NAME.fullmatch(path.name):
            return None
        content = path.read_bytes()
        if (study := chunks.study_of(path.name, content)) is None:
            digest = chunks.checksum(path.name, content)
            if self._seal is None:  # format 1 has no seals, so its chunks are listed when the folder is next written
                self._unsealed[path.name] = digest
            if self._unsealed.get(path.name) != digest:
                return None
        elif study != self._seal:
            raise DataError(f"{str(path)!r} belongs to another study. Move it out of that folder; nothing was changed.")
        return chunks.decode(path.name, content, self.names)

    def begin(self, names: list[list[str]], replicates: int) -> None:
        """Claim a new folder, or bring the manifest up to date. Of two studies that claim at once, one is refused."""
        self.require_agreement(names, [])
        described = dataclasses.asdict(self.identity)
        seal = self._seal or _checksum([described, self.traces])
        manifest = {"format": FORMAT, "version": VERSION, **described, "names": names}
        manifest |= {"replicates": max(replicates, self.replicates), "id": seal}
        manifest |= {"traces": self.traces, "unsealed": self._unsealed}
        if json.dumps(manifest) == json.dumps(self._written):
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        content = json.dumps(manifest | {"checksum": _checksum(manifest)}, indent=1).encode()
        try:
            self._put(_MANIFEST, content, only_if_new=not self._written)
        except FileExistsError:
            # Opened apart, so that a refusal leaves this store without the other study's seal.
            if not (rival := Store(self.folder, self.identity, self.traces)).vouched:
                self._refuse("another run has just claimed it")
            vars(self).update(vars(rival))
            return self.begin(names, replicates)
        self.names, self.replicates, self._seal, self._written = names, manifest["replicates"], seal, manifest

    def write(self, block: Block) -> None:
        self._put(chunks.name_of(block), chunks.encode(block, str(self._seal)))

    def _put(self, name: str, content: bytes, only_if_new: bool = False) -> None:
        """A file appears under its name whole, or not at all."""
        unfinished, path = self.folder / f".{uuid.uuid4().hex}{_UNFINISHED}", self.folder / name
        try:
            with unfinished.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if only_if_new:
                _claim(unfinished, path)
            else:
                unfinished.replace(path)
        except FileExistsError:
            raise
        except OSError as error:
            message = f"Cannot write to {str(self.folder)!r}: {error.strerror}. Finished chunks are kept for a rerun"
            raise OSError(error.errno, message) from None
        finally:
            unfinished.unlink(missing_ok=True)


def _claim(source: Path, path: Path) -> None:
    """Give `source` the name `path`, or raise `FileExistsError`. A hard link does so in one step, over NFS too."""
    try:
        os.link(source, path)
    except FileExistsError:
        raise
    except OSError:  # this file system has no hard links
        path.touch(exist_ok=False)
        source.replace(path)
