"""What, besides the user's own code, decides the trace of a program."""

import functools
import hashlib
import platform
from pathlib import Path

import jax
import jaxlib
import numpy as np

import jaxsemi_kernels
from jaxsemi.tracing.digest import digest_of


@functools.cache
def _own_source() -> str:
    """A digest of this package's code. The version number would miss a change between releases."""
    packages = Path(__file__).parents[1], Path(jaxsemi_kernels.__file__).parent
    sources = [path.read_bytes() for package in packages for path in sorted(package.rglob("*.py"))]
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def jax_settings() -> str:
    """Those of JAX's settings that may change a trace, as they stand in this thread."""
    return repr(sorted((name, value) for name, value in jax.config.values.items() if "cache" not in name))


def software() -> str:
    """All that may change a trace, or the last digit of a constant in it, while the user's code stays the same."""
    processor = digest_of([platform.machine(), np.show_config(mode="dicts").get("SIMD Extensions")])[:8]
    versions = f"jax {jax.__version__}, jaxlib {jaxlib.__version__}, numpy {np.__version__}"
    python = f"Python {platform.python_version()}"
    return f"jaxsemi {_own_source()}, {versions}, {python}, {jax.default_backend()} {processor}"
