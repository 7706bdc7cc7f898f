"""The interpreter against XLA, primitive by primitive."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from jax import numpy as jnp
from jax.scipy import special
from numpy.testing import assert_allclose, assert_array_equal

from jaxbiv.runtime import interpreter, primitives
from jaxbiv.runtime.interpreter import Program

A = np.random.default_rng(0).normal(size=(3, 4, 5))
EDGES = np.array(
    [-np.inf, -800, -720, -2.5, -1, -0.5, 0, 1e-200, 0.5, 1, 1.5, 2.5, 800, np.inf, np.nan]
)
WHOLE = np.array([-7, -2, -1, 1, 2, 3, 9])
UNARY = [
    *(lax.abs, lax.sign, lax.floor, lax.ceil, lax.sqrt, lax.rsqrt, lax.cbrt, lax.square, lax.neg),
    *(lax.exp, lax.expm1, lax.log, lax.log1p, lax.logistic, lax.is_finite, lax.round, jnp.round),
    *(lax.sin, lax.cos, lax.tan, lax.sinh, lax.cosh, lax.tanh, lax.asin, lax.acos, lax.atan),
    *(lax.asinh, lax.acosh, lax.atanh, lax.erf, lax.erfc, lax.erf_inv, lax.exp2, jnp.log2),
]
BINARY = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min]
BINARY += [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge]
BITS = [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor]
SHIFTS = [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]


def keys(words, index):
    key = jax.random.fold_in(jax.random.wrap_key_data(words), index)
    several = jax.random.split(key, (2, 3))
    return jax.random.key_data(several), jax.vmap(lambda k: jax.random.normal(k, (4,)))(several[1])


def loops(a):
    def halve(x):
        return lax.while_loop(lambda s: s[0].max() > 0.1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))

    def scan(reverse):
        return lax.scan(lambda c, x: (c * a[0, 0] + x, c.sum()), a[1, 0], a[2], reverse=reverse)

    branches = [jnp.sin, jnp.cos, jax.checkpoint(jnp.exp)]
    chosen = [lax.switch((a[0, 0, 0] > 0) * k, branches, a) for k in (-1, 1, 7)]
    return halve(a), jax.vmap(halve)(a), scan(False), scan(True), chosen


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))
CASES = {
    "functions": (lambda x: [f(x) for f in UNARY] + [x**3, x**-2, x**2, x**0], EDGES),
    "gamma": (special.gammaln, np.abs(EDGES)),
    "pairs": (
        lambda x, y: [f(x, y) for f in (*BINARY, lax.pow, lax.atan2)],
        EDGES[None],
        EDGES[:, None],
    ),
    "limits": (lambda x: [lax.clamp(-1.0, x, x[::-1]), 1 / lax.sign(-x)], EDGES),
    "a constant below the range of full precision": (lambda x: jnp.log(x + 1e-320), EDGES),
    "division by zero": (
        lambda x: [f(x.astype(t), (x // 9).astype(t)) for f in (lax.div, lax.rem) for t in "lB"],
        WHOLE,
    ),
    "whole numbers": (
        lambda x, y: [f(x, y) for f in BINARY + BITS] + [~x, x // y],
        WHOLE[None],
        WHOLE[:, None],
    ),
    "shifts": (
        lambda x: [
            f(x.astype(t), (11 * x[::-1]).astype(t)) for f in SHIFTS for t in (int, np.uint32)
        ],
        WHOLE,
    ),
    "conversions": (
        lambda x: [[x.astype(t) for t in "bBilL"], x.astype(bool) * 1.0, x[:-1].view(np.uint64)],
        EDGES,
    ),
    "choices": (
        lambda a: [jnp.where(a[0] > 0, 1.0, a), lax.select_n((a > 0) + (a > 1) * 1, a, -a, a * a)],
        A,
    ),
    "reductions": (
        lambda a: [
            [f(a, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min) for axis in (1, (0, 2))],
            [f(a > 0, 2) for f in (jnp.all, jnp.any, jnp.sum, jnp.argmax, jnp.argmin)],
            [lax.cumsum(a, 1, reverse) for reverse in (False, True)],
            lax.reduce([a, a * a], [0.0, 0.0], lambda s, t: [s[0] + t[0], s[1] + t[1]], (1,)),
            jnp.broadcast_to(a[0, 0], (7, 5)).sum(0),
        ],
        A,
    ),
    "orders": (lambda x: [x.max(), x.argmin(), jnp.sort(x), jnp.argsort(-jnp.abs(x))], EDGES),
    "products": (
        lambda a: [a[0] @ a[1].T, jnp.einsum("ijk,ilk->lij", a, a), jnp.einsum("ijk,ijk", a, a)],
        A,
    ),
    "cholesky": (lambda a: jnp.linalg.cholesky(jnp.stack([a @ a.T, -a @ a.T])), A[0]),
    "shapes": (
        lambda a: [
            [a[1:, ::2, 3], a[::-1], a.T, a.reshape(6, 10), lax.reshape(a, (60,), (2, 0, 1))],
            [jnp.stack([a, a], 2), jnp.concatenate([a, -a], 1), jnp.unstack(a, axis=1)],
            [jnp.split(a, [1, 3], 2), jnp.tile(a[0], (2, 3)), lax.broadcasted_iota(int, (2, 3), 0)],
            lax.pad(a, a[0, 0, 0], [(1, -1, 0), (-2, 3, 2), (0, 0, 1)]),
            lax.broadcast_in_dim(lax.broadcast_in_dim(a[0, 0], (3, 5), (1,)), (3, 2, 5, 4), (0, 2)),
            [lax.stop_gradient(a), lax.optimization_barrier(a), jnp.copy(a), jax.device_put(a)],
        ],
        A,
    ),
    "windows": (
        lambda a, i: [
            [lax.dynamic_slice(a, (k, 1, k), (2, 2, 3)) for k in i],
            [lax.dynamic_update_slice(a, a[:1, :2, :3], (k, k, 0)) for k in i],
            jax.vmap(lambda row, k: lax.dynamic_slice_in_dim(row, k, 2, 1))(a, i[3:6]),
            jax.vmap(lambda row, k: row.at[k].add(1.0))(a, i[3:6]),
        ],
        A,
        WHOLE,
    ),
    "derivatives": (
        lambda a: [
            jax.hessian(lambda x: jnp.prod(jnp.arcsin(x / 9)))(a),
            doubled(a),
            jax.nn.relu(a),
        ],
        A[0, 0],
    ),
    "loops": (loops, A),
    "keys": (keys, np.array([7, 2**32 - 1], np.uint32), np.array(5)),
}


def assert_same(function, *arguments):
    found = Program(jax.make_jaxpr(function)(*arguments))(*(a.copy() for a in arguments))
    for ours, theirs in zip(found, jax.tree.leaves(jax.jit(function)(*arguments)), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        if ours.dtype == float:
            assert_allclose(ours, theirs, rtol=1e-12, atol=0)
        else:
            assert_array_equal(ours, theirs)


@pytest.mark.parametrize("case", CASES)
def test_numpy_gives_what_xla_gives(case):
    assert_same(*CASES[case])


def indexed(a, rows, columns):
    results = []
    for mode in ("clip", "fill"):
        for place in (a.at[rows], a.at[:, rows, 1:3], a.at[rows, :, columns]):
            values = place.get(mode=mode)
            update = jnp.arange(values.size, dtype=float).reshape(values.shape)
            results += [values, place.set(1.0, mode=mode)]
            results += [change(update, mode=mode) for change in (place.add, place.max, place.min)]
    return results


INDICES = st.lists(st.integers(-7, 7), min_size=3, max_size=3).map(np.array)


@given(INDICES, INDICES)
def test_indices_that_repeat_or_stick_out(rows, columns):
    assert_same(indexed, A, rows, columns)


def test_those_cases_hold_every_primitive_that_has_a_rule():
    def names(jaxpr):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            for inner in jax.tree.leaves(equation.params):
                yield from names(inner) if hasattr(inner, "eqns") else ()

    cases = [*CASES.values(), (indexed, A, WHOLE, WHOLE)]
    tested = {
        name for function, *given in cases for name in names(jax.make_jaxpr(function)(*given))
    }
    listed = {*primitives.ELEMENTWISE, *primitives.OTHERS, *interpreter._CONTROL}
    # Only later releases of JAX have these.
    assert listed - tested <= {"log2", "one_minus_square"}


@pytest.mark.parametrize(
    "function",
    [
        lambda x: special.gammainc(2.0, x),
        lambda x: jnp.exp(1j * x).real,
        lambda x: x.astype(np.float32) * 3,
        lambda x: lax.select_n(x.astype(int), *[x] * 70),
        lambda x: jax.random.uniform(jax.random.wrap_key_data(x[:2].astype(np.uint32)), dtype="f4"),
        lambda x: x.at[:2].apply(jnp.reciprocal),
        lambda x: x.at[np.array([0, 7])].get(mode=lax.GatherScatterMode.ONE_HOT),
        lambda x: jnp.dot(x, x, precision="F32_F32_F32"),
        lambda x: lax.sort((x, -x), is_stable=False),
        lambda x: jnp.nextafter(0.0, x),
        lambda x: jax.debug.print("{}", x),
        lambda x: lax.reduce(x, 0.0, lambda a, b: a + 2 * b, (0,)),
    ],
)
def test_what_is_not_covered_is_refused(function):
    with pytest.raises(primitives.Unsupported):
        Program(jax.make_jaxpr(function)(np.ones(3)))


@pytest.mark.parametrize("name", ["base", "axis"])
def test_a_parameter_that_a_later_jax_adds_is_refused(name):
    traced = jax.make_jaxpr(jnp.exp)(1.0)
    (equation,) = traced.jaxpr.eqns
    with pytest.raises(primitives.Unsupported):
        Program(traced.jaxpr.replace(eqns=[equation.replace(params={name: 0})]))
