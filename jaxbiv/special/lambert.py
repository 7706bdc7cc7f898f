"""Lambert's W, from the log of its argument so that nothing overflows."""

import jax
from jax import numpy as jnp

from jaxbiv.parameters import Real
from jaxbiv.runtime.vectorised import polynomial

# log(1 + c)/c, for changes of up to 2%.
_LOG1P = [(-1) ** j / (j + 1) for j in range(10)]


@jax.custom_jvp
def lambert_w_exp(z: Real) -> Real:
    """W(exp(z)): the w >= 0 with w + log w = z. Also called Wright's omega function.

    Winitzki's approximation is within 2%, and each step of Fritsch, Shafer and Crowley (1973)
    multiplies the number of correct digits by four.
    """
    tiny = z < -40
    safe = jnp.where(tiny, 0.0, z)
    power = jnp.exp(jnp.minimum(z, 40.0))
    level = jnp.where(z > 40, z, jnp.log1p(jnp.where(tiny, 1.0, power)))
    w = level * (1 - jnp.log1p(level) / (2 + level))
    log_w = jnp.log(w)
    for _ in range(2):
        miss = safe - w - log_w
        q = 2 * (1 + w) * (1 + w + 2 * miss / 3)
        change = miss * (q - miss) / ((1 + w) * (q - 2 * miss))
        w, log_w = w + w * change, log_w + change * polynomial(_LOG1P, change)
    return jnp.where(tiny, power, w)


@lambert_w_exp.defjvp
def _slope(primals: tuple[Real], tangents: tuple[Real]) -> tuple[Real, Real]:
    w = lambert_w_exp(primals[0])
    return w, tangents[0] * w / (1 + w)
