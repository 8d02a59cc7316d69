"""Every NumPy rule against the compiled primitive, on awkward values."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import primitives
from numpy.testing import assert_array_equal

from jaxsemi.running.direct import run_directly
from jaxsemi.running.rules import RULES
from jaxsemi.tracing.jaxprs import primitives_in
from jaxsemi_kernels import scans
from jaxsemi_kernels.jax_internals import NUMPY_RULES, in_primitives
from jaxsemi_kernels.marks import marked
from tests.running.both_tiers import assert_tiers_agree

NAN, INF = np.nan, np.inf
REALS = np.array([NAN, INF, -INF, 0.0, -0.0, 1, -1, 0.5, -0.5, 1.5, 2.5, -2.5, 2, -3, 7.25, 1e-9, 40.1, -800, 1e30])
RNG = np.random.default_rng(0)
CUBE = RNG.normal(size=(3, 4, 5))
SPOILT = np.where(RNG.random(CUBE.shape) < 0.2, RNG.choice([NAN, INF, -INF, 0.0, -0.0], CUBE.shape), CUBE.round())
WHOLE = RNG.integers(-9, 9, CUBE.shape, np.int32)
EMPTY = np.zeros((3, 0, 5))
CUBES = {"real": CUBE, "spoilt": SPOILT, "whole": WHOLE, "empty": EMPTY}
CASES = {}


def case(name, function, *arrays, atol=None):
    assert name not in CASES
    CASES[name] = function, arrays, atol


def integers(dtype):
    limits = np.iinfo(dtype)
    small = [value for value in (-65, -7, -2, -1, 0, 1, 2, 3, 7, 8, 31, 32, 63, 64, 65) if value >= limits.min]
    return np.array([limits.min, limits.min + 1, *small, limits.max], dtype)


def each(names):
    return lambda *operands: {name: getattr(lax, name)(*operands) for name in names.split() if hasattr(lax, name)}


def all_pairs(values):
    return np.meshgrid(values, values)


def in_total_order(a, b):
    return [getattr(primitives, f"{name}_to_p").bind(a, b) for name in ("lt", "le", "eq")]


# Entry by entry.
ON_REALS = """neg abs sign floor ceil is_finite square one_minus_square sqrt rsqrt cbrt exp exp2 expm1 log log2 log1p
    logistic sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc erf_inv lgamma digamma"""
ON_ANY_PAIR = "add sub mul div rem max min eq ne lt le gt ge"
BITWISE = "bitwise_and bitwise_or bitwise_xor"
DTYPES = [bool, np.int8, np.uint8, np.int32, np.uint32, np.int64, np.uint64, np.float32, np.float64]
for dtype in np.float64, np.float32:
    reals = REALS.astype(dtype)
    near_zero = 100 * np.finfo(dtype).eps  # XLA's lgamma(1) is not quite 0
    case(f"one {dtype}", each(ON_REALS.replace("lgamma", "")), reals)
    case(f"lgamma {dtype}", lax.lgamma, reals, atol=near_zero)
    case(f"two {dtype}", each(f"{ON_ANY_PAIR} pow atan2"), *all_pairs(reals))
    case(f"total order {dtype}", in_total_order, *all_pairs(np.append(reals, -reals[0])))
    case(f"round {dtype}", lambda x: [lax.round(x, method) for method in lax.RoundingMethod], reals)
    case(f"powers {dtype}", lambda x: [lax.integer_pow(x, y) for y in (-3, -1, 0, 1, 2, 3, 6, 7)], reals)
    case(f"whole powers {dtype}", lax.pow, *np.meshgrid(reals, np.arange(-3, 4)))
    case(f"polygamma {dtype}", lax.polygamma, *np.meshgrid(np.arange(1, 4, dtype=dtype), reals), atol=near_zero)
for dtype in np.int8, np.int32, np.int64, np.uint8, np.uint64:
    shifts = "shift_left shift_right_logical shift_right_arithmetic"
    case(f"one {dtype}", each("neg sign clz bitwise_not" + " abs" * (np.iinfo(dtype).min < 0)), integers(dtype))
    case(f"two {dtype}", each(f"{ON_ANY_PAIR} {BITWISE} {shifts}"), *all_pairs(integers(dtype)))
    case(f"powers {dtype}", lambda x: [lax.integer_pow(x, y) for y in (0, 2, 5)], integers(dtype))
case("one bool", lax.bitwise_not, [True, False])
case("two bool", each(f"{BITWISE} max min eq ne lt le gt ge"), *all_pairs([True, False]))
for values in REALS, np.array([2.0**31, -(2.0**31) - 1, 2.0**63, 2.0**64, 255.9]), integers(np.int64), [True, False]:
    case(f"convert {values}", lambda x: [lax.convert_element_type(x, dtype) for dtype in DTYPES], values)
case("bitcast", lambda x: lax.bitcast_convert_type(x.T, np.uint64), SPOILT)
case("clamp", lax.clamp, *np.meshgrid(REALS[:7], REALS[:7], REALS[:7]))
case("select", lambda x, which: [lax.select(x > 0, x, -x), lax.select(which, x, -x)], SPOILT, False)
case("select of three", lambda which, x: lax.select_n(which, x, -x, 2 * x), WHOLE % 3, SPOILT)
case("nothing changes", lambda x: [lax.stop_gradient(x), jnp.copy(x), marked(x, jnp.sin)], REALS)
case("sum of tangents", jax.grad(lambda x: jnp.sum(x * x + x)), REALS)
case("entries of nothing", each(ON_ANY_PAIR), EMPTY, EMPTY)
# NumPy has other code for its scalars than for its arrays.
for value in NAN, -INF, -0.0, -2.5:
    case(f"one number {value}", each(ON_REALS), value)
    case(f"two numbers {value}", each(f"{ON_ANY_PAIR} pow atan2"), value, 0.0)
for pair in (-7, 2), (7, 0), (np.iinfo(np.int64).min, -1), (5, 64):
    case(f"two whole numbers {pair}", each(f"{ON_ANY_PAIR} {BITWISE} shift_left shift_right_logical"), *pair)
case("clz of a number", lax.clz, np.uint64(0))


# Shapes.
def rearranged(x):
    fill = jnp.asarray(7, x.dtype)
    paddings = [(0, 0, 0), (2, 1, 0), (-1, 2, 0), (1, -1, 1), (-3, -1, 2), (0, -3, 0), (-4, 5, 0)]
    return {
        "reshape": [x.reshape(5, 3, x.shape[1]), lax.reshape(x, (x.size,), (2, 0, 1)), x[None].squeeze(0)],
        "transpose": x.transpose(1, 2, 0),
        "rev": lax.rev(x, (0, 2)),
        "slice": [lax.slice(x, (1, 0, 1), x.shape, (1, 2, 3)), x[2:2]],
        "concatenate": jnp.concatenate([x, -x, x[:, :1]], 1),
        "stack": [jnp.stack([x, -x], axis) for axis in range(4)],
        "unstack": [jnp.unstack(x, axis=2), jnp.unstack(x.sum(axis=(1, 2)))],
        "split": lax.split(x, (1, 0, 4), 2),
        "tile": jnp.tile(x, (2, 1, 3)),
        "pad": [lax.pad(x, fill, [each, (1, 0, 2), each]) for each in paddings],
        "broadcast": [lax.broadcast_in_dim(x[:1], (2, 6, x.shape[1], 0, 5), (1, 2, 4)), jnp.full((2, 3), fill)],
        "iota": [lax.broadcasted_iota(x.dtype, x.shape, axis) for axis in range(3)],
        "empty": jnp.empty(x.shape, x.dtype).at[...].set(x),
        "platform": lax.platform_dependent(x, tpu=jnp.abs, cpu=jnp.negative, default=jnp.square),
    }


# Reductions.
def reduced(x):
    subsets = [(), (1,), (0, 2), (0, 1, 2)]
    sums = lambda a, b: [a[0] + b[0], a[1] + b[1]]  # noqa: E731
    return {
        "arithmetic": [each("reduce_sum reduce_prod reduce_max reduce_min")(x, axes) for axes in subsets],
        "logic": [each("reduce_and reduce_or reduce_max reduce_min")(x > 0, axes) for axes in subsets],
        "several": lax.reduce([x, 2 * x], [jnp.zeros((), x.dtype)] * 2, sums, (1,)),
        "running": [each("cumsum cumprod cummax cummin")(x, 1, reverse) for reverse in (False, True)],
        "where": [each("argmax argmin")(x, axis, np.int32) for axis in (0, 2)],
        "sort": [lax.sort(x, 1), lax.sort((x, lax.broadcasted_iota(int, x.shape, 2)), 2)],
        "two keys": lax.sort((x > 0, x, lax.broadcasted_iota(int, x.shape, 0)), 0, num_keys=2),
        "top": [lax.top_k(x, 3), lax.top_k(x, 2, axis=0)],
    }


for name, cube in CUBES.items():
    case(f"rearrange {name}", rearranged, cube)
    case(f"reduce {name}", reduced, cube, atol=1e-14)
case("running log of a sum", lambda x: [lax.cumlogsumexp(x, 2), lax.cumlogsumexp(900 * x, 1, True)], SPOILT)
case("reduce bits", lambda x: each("reduce_and reduce_or")(x, (1,)), WHOLE)
case("small sums wrap", lambda x: [lax.reduce_sum(x, (0,)), lax.cumsum(x)], np.full(9, 100, np.int8))


# Positions that are computed. In JAX those beyond -n and n are clamped, filled or dropped, by the mode.
def read(x, i, j, mode):
    def along_a_window(start):
        return lax.dynamic_slice(x, (start, 0, start), (2, x.shape[1], 3))

    return {
        "axes": [x.at[i].get(mode=mode), x.at[:, :, i].get(mode=mode), x.at[i, :, j].get(mode=mode)],
        "grid": x.at[i[:, None], :, j].get(mode=mode, fill_value=5),
        "one": x.at[i[0], :, j[0]].get(mode=mode),
        "none": x.at[i[:0]].get(mode=mode),
        "part": x.at[i, :, 1:4].get(mode=mode),
        "windows": [jax.vmap(along_a_window)(i.astype(int)), along_a_window(i[0].astype(int))],
        "batched": jax.vmap(lambda matrix, k: matrix.at[:, k].get(mode=mode), (0, 1))(x, i[:6].reshape(2, 3)),
    }


def written(x, i, j, mode):
    new = jnp.arange(len(i), dtype=x.dtype)[:, None] - 3
    distinct = jnp.array([7, 0, -9, -2])[:, None, None]  # the order of repeated overwrites is undefined

    def into_a_window(start):
        return lax.dynamic_update_slice(x, -x[:2, :, :3], (start, 0, start))

    def each_way(target, values):
        return [getattr(target, way)(values, mode=mode) for way in ("add", "subtract", "multiply", "min", "max")]

    return {
        "axes": [each_way(x.at[i, :, j], new), each_way(x.at[:, :, j], new[:, 0]), each_way(x.at[i, :, 1:3], 2)],
        "set": x.at[:, :, distinct[1:, 0, 0] + 0 * i[0].astype(int)].set(-x[:, :, :3] * 0 + 4, mode=mode),
        "one": x.at[i[0], :, j[0]].set(9, mode=mode),
        "none": x.at[i[:0]].add(1, mode=mode),
        "windows": [jax.vmap(into_a_window)(i.astype(int)), into_a_window(i[0].astype(int))],
        "batched": jax.vmap(lambda matrix, k: matrix.at[:, k].add(1, mode=mode), (0, 1))(x, i[:6].reshape(2, 3)),
    }


FAR = np.array([9, 0, -1, 2, 2, 3, -4, 2**31 - 1, -(2**31)])
for mode, name in itertools.product(["clip", "fill", "promise_in_bounds"], ["spoilt", "whole", "empty"]):
    case(f"read {name} {mode}", partial(read, mode=mode), CUBES[name], FAR, FAR[::-1])
    case(f"write {name} {mode}", partial(written, mode=mode), CUBES[name], FAR, FAR[::-1])
for dtype in np.int8, np.uint8, np.uint64:
    near = np.array([9, 0, 1, 2, 2, 3, np.iinfo(dtype).max], dtype)
    case(f"read by {dtype}", partial(read, mode="clip"), CUBE, near, near[::-1])
    case(f"write by {dtype}", partial(written, mode="fill"), CUBE, near, near[::-1])
case("read flags", lambda x, i: x.at[i].get(mode="fill"), [True, False], FAR)
case("write flags", lambda x, i: [x.at[i].max(True), x.at[i].min(False)], [True, False, False, False], FAR[:4])


# Matrices.
def products(a, b):
    subscripts = ["ijk,ljk->il", "ijk,ilk->ijl", "ijk,ijk->ik", "ijk,lmn->ijklmn", "ijk,imn->ijkmn", "ijk,ijk->"]
    A, B = a[0], b[0]
    return {
        "general": [jnp.einsum(each, a, b) for each in subscripts],
        "plain": [A @ B.T, lax.dot_general(A, B, (([0], [0]), ([], []))), jnp.inner(A, B), A @ b.sum(axis=(0, 1))],
        "rows": [jnp.tensordot(A[:, 0], b, (0, 1)), A[:, 0] @ B, A[:, 0] @ B[:, 0]],
        "wider": lax.dot(A, B.T, preferred_element_type=jnp.result_type(A, np.int64 if A.dtype == np.int32 else float)),
    }


def factored(matrices, rhs):
    factors, pivots, order = lax.linalg.lu(matrices)
    flags = ["left_side", "lower", "transpose_a", "unit_diagonal"]
    solves = [dict(zip(flags, each, strict=True)) for each in itertools.product([False, True], repeat=4)]
    return {
        "lu": [factors, pivots, order, lax.linalg.lu_pivots_to_permutation(pivots, 4)],
        "triangles": [lax.linalg.triangular_solve(matrices, rhs, **each) for each in solves],
    }


def symmetric(matrices):
    """An eigenvector's sign is arbitrary, so it is squared."""
    pairs = [lax.linalg.eigh(matrices, lower=lower, symmetrize_input=False) for lower in (True, False)]
    return [(vectors**2, values) for vectors, values in pairs], lax.linalg.cholesky(matrices)


for name, cube in CUBES.items():
    case(f"products {name}", products, cube, cube[::-1], atol=1e-14)
case("product of flags", lambda a: a @ a.T, WHOLE[0] > 5)
SQUARE = CUBE[:, :, :4]
DEFINITE = SQUARE @ SQUARE.swapaxes(1, 2) + np.eye(4)
case("factor", factored, SQUARE[0], SQUARE[1], atol=1e-13)
case("factor singular", lambda x: lax.linalg.lu(x), np.ones((3, 3)))
case("factor oblong", lambda x: [lax.linalg.lu(x), lax.linalg.lu(x.T)], CUBE[0], atol=1e-14)
case("factor a stack", lambda x: lax.linalg.lu(x), SQUARE, atol=1e-14)
case("solve a stack", partial(lax.linalg.triangular_solve, left_side=True), SQUARE, CUBE, atol=1e-13)
case("solve singular", partial(lax.linalg.triangular_solve, left_side=True), np.diag([1.0, 0]), np.ones((2, 2)))
case("solve with NaN", jnp.linalg.solve, np.full((3, 3), NAN), np.ones(3))
for name, matrix in {"definite": DEFINITE[0], "indefinite": SQUARE[0], "NaN": np.full((4, 4), NAN)}.items():
    case(f"symmetric {name}", symmetric, matrix, atol=1e-13)
case("symmetric float32", symmetric, DEFINITE[0].astype(np.float32), atol=1e-5)
case("eigenvalues of a stack", jnp.linalg.eigvalsh, DEFINITE)


# Our own scans, which take one way through few restarts and another through many.
def scanned(a, b, restart):
    def one_way(reverse):
        return {
            "recurrence": [scans.recurrence(a, b, reverse=reverse), scans.recurrence(a * b.T[0], a, reverse=reverse)],
            "each its own": scans.recurrence(jnp.column_stack([a, a[::-1]]), b, reverse=reverse),
            "sums": [scans.cumulative_sum(x, restart=restart, reverse=reverse) for x in (b, (b > 0).astype(np.int32))],
            "max": scans.cumulative_max(b[:, 0], restart=restart, reverse=reverse),
        }

    return one_way(False), one_way(True)


for length, share, spoilt in itertools.product([0, 1, 200], [0, 0.03, 0.6], [False, True]):
    if length == 200 or (share, spoilt) == (0.6, True):
        rare = RNG.random((2, length)) < share
        factors = np.where(rare[0], RNG.choice([0, 0.5, -1.5], length), 1)
        terms = np.where(RNG.random((length, 2)) < 0.03 * spoilt, RNG.choice(REALS[:3], (length, 2)), 1.0)
        case(
            f"scan {length} {share} {spoilt}",
            scanned,
            factors,
            terms * RNG.normal(size=(length, 2)),
            rare[1],
            atol=1e-11,
        )
case("scan past overflow", scans.recurrence, np.full(99, 1e200), np.append(np.zeros(98), 3))


@pytest.mark.parametrize("name", CASES)
def test_a_rule_agrees_with_the_compiled_primitive(name):
    function, arrays, atol = CASES[name]
    assert_tiers_agree(function, *arrays, atol=atol)


def test_the_sign_of_zero_survives(x64):
    signs = run_directly(lambda x: [lax.sign(x), lax.round(x - 0.2), lax.rem(x, 3.0), -x], np.array(-0.0))
    assert_array_equal(np.signbit(signs), [True, True, True, False])


def test_every_rule_has_a_case(x64):
    used = set()
    for function, arrays, _ in CASES.values():
        program = in_primitives(jax.jit(function).trace(*map(np.array, arrays)))
        used |= primitives_in(program)
    only_in_newer_jax = {"log2", "one_minus_square", "empty"} if jax.__version_info__ < (0, 12) else set()
    assert {*RULES, *(primitive.name for primitive in NUMPY_RULES)} - used <= only_in_newer_jax
