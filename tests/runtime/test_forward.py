import jax
import numpy as np
import pytest
from jax import numpy as jnp
from numpy.testing import assert_allclose

from jaxbiv.runtime import forward, jets

FUNCTIONS = {
    "arithmetic": lambda a, b, c: a * b / (1 + c) - jnp.exp(-a * c) + jnp.log(b) * jnp.log1p(a * a),
    "choices": lambda a, b, c: (
        jnp.where(a > b, jnp.abs(a - 2 * c), jnp.maximum(b, c)) ** 3 * jnp.expm1(a)
    ),
    "rules of JAX's own": lambda a, b, c: (
        jnp.logaddexp(a, b * c) * a**b + jnp.sqrt(c) * jnp.tanh(a * b)
    ),
    "ties": lambda a, b, c: jnp.maximum(a, a + (b - jax.lax.stop_gradient(b))) ** 2 * c,
    "complex steps": lambda a, b, c: jnp.abs(jnp.exp(1j * a * b) + c) * jnp.imag((a + 1j * c) ** 3),
    "inner coordinates": lambda a, b, c: forward.inner(lambda x, y: jnp.exp(x * y) / y)(
        a * b, b + c
    ),
    "not elementwise": lambda a, b, c: (
        jax.nn.softmax(jnp.stack([a, b * c, c]), axis=0)[0]
        + jax.lax.fori_loop(0, 3, lambda i, s: s * a + b, c)
    ),
}


@pytest.mark.parametrize("native", [True, False])
@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_jets_agree_with_jax_hessian(function, native):
    points = np.random.default_rng(0).uniform(0.2, 1.5, (3, 9))

    @jax.jit
    def both(points):
        (jet,) = forward.propagate(
            function, list(map(jets.variable, points, range(3))), native=native
        )
        second = [
            jets.filled(jet.second.get((min(i, j), max(i, j)), 0.0), jet.value)
            for i in range(3)
            for j in range(3)
        ]
        ours = (
            jet.value,
            jnp.stack([jet.first[i] for i in range(3)]),
            jnp.stack(second).reshape(3, 3, -1),
        )
        plain = lambda v: function(*v)  # noqa: E731
        return ours, [
            jax.vmap(f, 1, -1)(points) for f in (plain, jax.grad(plain), jax.hessian(plain))
        ]

    for ours, theirs in zip(*both(points), strict=True):
        assert_allclose(ours, theirs, rtol=1e-11, atol=1e-13)
