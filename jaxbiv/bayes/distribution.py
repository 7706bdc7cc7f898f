"""The models inside a user's own NumPyro model."""

import math

import jax
import numpy as np
import numpyro
from jax import numpy as jnp
from numpyro.distributions import Distribution, constraints

from jaxbiv.data.pairs import Pairs
from jaxbiv.models.binding import AtCovariates
from jaxbiv.models.clocks import draw_times
from jaxbiv.models.model import Model, joint_at
from jaxbiv.models.univariate import Joint, at
from jaxbiv.parameters import Params, Real
from jaxbiv.runtime.streams import as_key, uniforms


class PairDistribution(Distribution):
    """A model at given parameters, as a NumPyro distribution of (T1, T2).

    Parameters and covariates may be arrays; their common shape is the batch shape.
    """

    pytree_data_fields = ("local",)
    pytree_aux_fields = ("model",)

    def __init__(self, model: Model, params: Params, covariates: AtCovariates = None) -> None:
        self.model, self.local = joint_at(model, params, covariates, sampled=True)
        shapes = map(np.shape, jax.tree.leaves(self.local))
        super().__init__(batch_shape=jnp.broadcast_shapes(*shapes), event_shape=(2,))

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        whole_line = self.model.margins[0].whole_line
        return constraints.independent(constraints.real if whole_line else constraints.positive, 1)

    def sample(self, key: Real, sample_shape: tuple[int, ...] = ()) -> Real:
        shape = (*sample_shape, *self.batch_shape)
        u = [
            a.reshape(shape)
            for a in uniforms(as_key(key), self.model.law.uniforms, math.prod(shape))
        ]
        return jnp.stack(draw_times(self.model, self.local, u), axis=-1)

    def log_prob(self, value: Real) -> Real:
        joint = Joint(self.model, self.local)
        return joint.log(at(value[..., 0]), at(value[..., 1]), frozenset())


def observe(name: str, model: Model, params: Params, data: Pairs) -> None:
    """Add the censored likelihood of `data` to the NumPyro model that is running.

    A parameter may be an array with one value for each pair, as in a hierarchical model.
    """
    numpyro.factor(name, model.loglik(params, data))
