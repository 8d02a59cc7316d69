"""JAX's reading and writing of compiled programs, adapted to a folder that is bounded and that processes share."""

from typing import Any

from jaxsemi.running.cache_limit import BoundedFolder
from jaxsemi.running.disk_cache import compression_of, is_damaged, own_compression


def _file_name(key: str) -> str:
    return f"{key}-cache"


class StoredPrograms:
    """Stands in for JAX's own `files`, an object with `get` and `put`."""

    def __init__(self, files: Any, folder: BoundedFolder) -> None:
        self._files = files
        self._folder = folder
        self._compression = own_compression()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._files, name)

    def get(self, key: str) -> bytes | None:
        own_key, content = self._look_up(key)
        if content is None:
            return None
        name = _file_name(own_key)
        has_stamp = self._folder.has_stamp(name)
        if not has_stamp and is_damaged(content):  # another process is still writing it
            return None
        if has_stamp or self._folder.is_private:
            self._folder.stamp(name)
        return content

    def put(self, key: str, content: bytes) -> None:
        own_key, earlier = self._look_up(key)
        self._files.put(own_key, content)
        if earlier is None:
            self._folder.stamp(_file_name(own_key))
            self._folder.count_written(len(content))

    def _look_up(self, key: str) -> tuple[str, bytes | None]:
        """The key under which this environment keeps a program, and what is there.

        JAX's key should tell the compressions apart, but JAX 0.10 on Python 3.14 writes zstd under zlib's key.
        Whichever environment comes second therefore takes another.
        """
        content = self._read(key)
        if not content or compression_of(content) == self._compression:
            return key, content
        other_key = f"{self._compression}-{key}"
        return other_key, self._read(other_key)

    def _read(self, key: str) -> bytes | None:
        try:
            return self._files.get(key)
        except FileNotFoundError:  # another process evicted it just as JAX opened it
            return None
