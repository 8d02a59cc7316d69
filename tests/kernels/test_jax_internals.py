import ast
from pathlib import Path

import jax
import pytest

from jaxsemi_kernels import jax_internals

ROOT = Path(__file__).parents[2]
UNSTABLE = {"jaxpr", "lojax", "source_info", "debug_info", "primitive_batchers"}


@pytest.mark.slow
def test_unstable_attributes_are_read_in_one_module():
    """ruff holds the same for JAX's internal modules, but cannot see attributes."""
    readers = {
        path.name
        for package in ("jaxsemi", "kernels")
        for path in (ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in UNSTABLE
    }
    assert readers == {"jax_internals.py"}


@pytest.mark.parametrize("transform", [jax.make_jaxpr, jax.grad, jax.jacfwd])
def test_tracing_is_noticed(transform):
    seen = []
    transform(lambda x: seen.append(jax_internals.is_tracing()) or x)(1.0)
    assert seen == [True]
    assert not jax_internals.is_tracing()
