"""A study on disk: its manifest `study.json`, and a NumPy file for each block.

docs/methods/formats.md defines the format.
"""

import dataclasses
import json
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

import numpy as np
from jaxtyping import Bool

from jaxsemi.aliases import Options
from jaxsemi.errors import DataError
from jaxsemi.running.folders import local_folder
from jaxsemi.running.whole_files import written_whole
from jaxsemi.study import block_file
from jaxsemi.study.records import Block, Identity, ParameterNames, Traces

FORMAT = "jaxsemi-study"
VERSION = 2
_MANIFEST = "study.json"
_CLAIM_SECONDS = 2
"""An empty manifest may be one that another run has claimed and is about to fill. After this long it is damaged."""
_POLL_SECONDS = 0.02
"""Between looks at such a manifest."""
_TRUTH_TOLERANCE = 1e-9
"""Relative. A truth may be computed, and so differ by rounding between machines."""


def holds_a_study(folder: Path) -> bool:
    return (folder / _MANIFEST).is_file()


def _checksum(fields: object) -> str:
    return block_file.checksum("", json.dumps(fields).encode())


def _read_manifest(path: Path) -> Options:
    """The manifest's fields, without the checksum."""
    deadline = time.monotonic() + _CLAIM_SECONDS
    while path.stat().st_size == 0 and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    manifest: Options = json.loads(path.read_text(encoding="utf-8"))
    if manifest["format"] != FORMAT or manifest["version"] not in (1, VERSION):
        raise ValueError(f"its format is {manifest['format']} version {manifest['version']}; upgrade jaxsemi")
    stored_checksum = manifest.pop("checksum", None)
    if stored_checksum is not None and stored_checksum != _checksum(manifest):
        raise ValueError('it was edited or damaged; if its contents are right, remove its "checksum"')
    return manifest


def _identity_in(manifest: Options) -> Identity:
    fields: Options = {"externals": [], "bootstrap_seeds": "estimate"} | manifest  # for what earlier releases lack
    return Identity(**{field.name: fields[field.name] for field in dataclasses.fields(Identity)})


def _same_truth(stored: dict[str, float], wanted: dict[str, float]) -> bool:
    if list(stored) != list(wanted):
        return stored == wanted
    return np.allclose(list(stored.values()), list(wanted.values()), rtol=_TRUTH_TOLERANCE, atol=0, equal_nan=True)


class Store:
    """A folder's good blocks. With an `identity`, the folder must be new, empty or of that same study.

    Opening a store changes nothing on disk.

    Attributes:
        replicates: the most that any run has asked for.
        traces_match: whether the stored traces show that the study's functions are unchanged. They cannot if they were
            taken by other software.
    """

    identity: Identity

    def __init__(
        self, folder: str | os.PathLike, identity: Identity | None = None, traces: Traces | None = None
    ) -> None:
        self.folder = local_folder(folder)
        self.names: ParameterNames = []
        self.replicates = 0
        self.blocks: list[Block] = []
        self.traces = dict(traces or {})
        self.traces_match = False
        self._study_id: str | None = None
        self._unsealed_checksums: dict[str, str] = {}  # of files in format 1, by name
        self._manifest_on_disk: Options = {}

        # Listed first, so that a folder which another run claims meanwhile is not taken for something else.
        paths = sorted(path for path in self.folder.glob("*") if not path.name.startswith("."))
        if holds_a_study(self.folder):
            self._open(identity)
            self.blocks = [block for block in map(self._read_block, paths) if block is not None]
        elif identity is None:
            raise DataError(f"There is no study in {str(folder)!r}: it has no {_MANIFEST}.")
        elif self.folder.is_file() or paths:
            raise DataError(f"{str(folder)!r} holds something other than a study. Name a new or empty folder.")
        else:
            self.identity = identity

    def _open(self, wanted: Identity | None) -> None:
        path = self.folder / _MANIFEST
        stored_traces: Traces = {}
        try:
            manifest = _read_manifest(path)
            self.identity = _identity_in(manifest)
            self.names = manifest["names"]
            self.replicates = manifest["replicates"]
            if manifest["version"] > 1:
                self._study_id = manifest["id"]
                self._unsealed_checksums = manifest["unsealed"]
                stored_traces = manifest["traces"]
        except (ValueError, KeyError, TypeError) as error:
            raise DataError(f"Cannot read {str(path)!r} ({error}). It was left as it is.") from None
        self._manifest_on_disk = manifest
        if wanted is not None:
            self._require_same_identity(wanted)
        self._require_same_traces(stored_traces)
        self.traces = stored_traces | self.traces

    def _read_block(self, path: Path) -> Block | None:
        """None for another kind of file, and for a damaged block, which will be run again."""
        replicates = block_file.replicates_in(path.name)
        if replicates is None:
            return None
        content = path.read_bytes()
        study_id = block_file.study_id_in(path.name, content)
        if study_id is None:
            checksum = block_file.checksum(path.name, content)
            if self._study_id is None:  # format 1 has no seals, so its files are listed when the folder is next written
                self._unsealed_checksums[path.name] = checksum
            if self._unsealed_checksums.get(path.name) != checksum:
                return None
        elif study_id != self._study_id:
            raise DataError(f"{str(path)!r} belongs to another study. Move it out of that folder; nothing was changed.")
        return block_file.decode(content, replicates, self.names)

    def _refuse(self, difference: str) -> NoReturn:
        raise DataError(
            f"{str(self.folder)!r} holds a different study: {difference}. It was left as it is; name another."
        )

    def _require_same_identity(self, identity: Identity) -> None:
        fields = dataclasses.asdict(identity)
        del fields["bootstrap_seeds"]
        for field, wanted in fields.items():
            stored = getattr(self.identity, field)
            same = _same_truth(stored, wanted) if field == "truth" else stored == wanted
            if not same:
                self._refuse(f"it has {field} = {stored!r:.200}, not {wanted!r:.200}")

    def _require_same_traces(self, stored: Traces) -> None:
        """Only traces that the same software took can be compared."""
        for software in stored.keys() & self.traces.keys():
            for function, digest in self.traces[software].items():
                if stored[software].get(function) != digest:
                    self._refuse(f"{function} has changed")
            self.traces_match = True

    def _require_same_names(self, names: ParameterNames) -> None:
        if self.names and self.names != names:
            self._refuse(f"its estimators have the parameters {self.names}, not {names}")

    def differences(self, names: ParameterNames, fresh: Sequence[Block]) -> Bool[np.ndarray, "..."]:
        """The fields and columns in which `fresh` replicates differ from the stored ones."""
        self._require_same_names(names)
        by_pair = [stored.differs_from(block) for stored in self.blocks for block in fresh]
        return np.asarray(np.any(by_pair, axis=0))

    def require_agreement(
        self, names: ParameterNames, fresh: Sequence[Block], excused: Bool[np.ndarray, "..."] | bool = False
    ) -> None:
        """Refuse any of the `differences` that is not `excused`."""
        unexcused = self.differences(names, fresh) & np.logical_not(excused)
        if unexcused.any():
            self._refuse("the same replicates now give other results, so the design or an estimator has changed")

    def write_manifest(self, names: ParameterNames, replicates: int) -> None:
        """Claim a new folder, or bring the manifest up to date. Of two studies that claim at once, one is refused."""
        self._require_same_names(names)
        manifest = self._manifest(names, replicates)
        if json.dumps(manifest) == json.dumps(self._manifest_on_disk):  # as text, in which NaN equals NaN
            return
        self.folder.mkdir(parents=True, exist_ok=True)
        content = json.dumps(manifest | {"checksum": _checksum(manifest)}, indent=1).encode()
        try:
            _write(self.folder / _MANIFEST, content, only_if_new=not self._manifest_on_disk)
        except FileExistsError:
            self._join_other_run()
            self.write_manifest(names, replicates)
            return
        self.names = names
        self.replicates = manifest["replicates"]
        self._study_id = manifest["id"]
        self._manifest_on_disk = manifest

    def _manifest(self, names: ParameterNames, replicates: int) -> Options:
        identity = dataclasses.asdict(self.identity)
        return {
            "format": FORMAT,
            "version": VERSION,
            **identity,
            "names": names,
            "replicates": max(replicates, self.replicates),
            "id": self._study_id or _checksum([identity, self.traces]),
            "traces": self.traces,
            "unsealed": self._unsealed_checksums,
        }

    def _join_other_run(self) -> None:
        """Another run has just claimed the folder. If it is of this same study, take over its manifest."""
        # Opened as a second store, so that a refusal leaves this one without the other study's id.
        other = Store(self.folder, self.identity, self.traces)
        if not other.traces_match or other.identity.bootstrap_seeds != self.identity.bootstrap_seeds:
            self._refuse("another run has just claimed it")
        vars(self).update(vars(other))

    def write(self, block: Block) -> None:
        """Only after `write_manifest`, which settles the study's id."""
        content = block_file.encode(block, str(self._study_id))
        _write(self.folder / block_file.name_of(block), content)


def _write(path: Path, content: bytes, *, only_if_new: bool = False) -> None:
    try:
        with written_whole(path, only_if_new=only_if_new) as file:
            file.write(content)
    except FileExistsError:
        raise
    except OSError as error:
        message = f"Cannot write to {str(path.parent)!r}: {error.strerror}. Finished chunks are kept for a rerun"
        raise OSError(error.errno, message) from None
