"""The models inside a user's own NumPyro model."""

from __future__ import annotations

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
from jaxbiv.runtime.settings import under_standard_settings
from jaxbiv.runtime.streams import as_key, uniforms


@under_standard_settings
class PairDistribution(Distribution):
    """A model at given parameters, as a NumPyro distribution of uncensored pairs (T1, T2).

    Parameters and covariates may be arrays; their common shape is the batch shape.

    Args:
        model: A model from `jaxbiv.model`.
        params: A value for each free parameter, by name.
        covariates: For a model with a formula: a data frame, or a dict of numbers or columns.
    """

    pytree_data_fields = ("_local",)
    pytree_aux_fields = ("_form",)

    def __init__(self, model: Model, params: Params, covariates: AtCovariates = None) -> None:
        self._form, local = joint_at(model, params, covariates, sampled=True)
        self._local = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, local)
        shapes = map(np.shape, jax.tree.leaves(self._local))
        super().__init__(batch_shape=jnp.broadcast_shapes(*shapes), event_shape=(2,))

    @constraints.dependent_property(is_discrete=False, event_dim=1)
    def support(self) -> constraints.Constraint:
        """Pairs of positive numbers, or of any numbers for a margin on the whole line."""
        whole_line = self._form.margins[0].whole_line
        return constraints.independent(constraints.real if whole_line else constraints.positive, 1)

    def sample(self, key: Real, sample_shape: tuple[int, ...] = ()) -> Real:
        """Draw pairs.

        Args:
            key: A JAX key, or a whole-number seed.
            sample_shape: The shape of the draws for each member of the batch.

        Returns:
            An array with the shape `sample_shape + batch_shape + (2,)`.
        """
        shape = (*sample_shape, *self.batch_shape)
        u = [
            a.reshape(shape)
            for a in uniforms(as_key(key), self._form.law.uniforms, math.prod(shape))
        ]
        return jnp.stack(draw_times(self._form, self._local, u), axis=-1)

    def log_prob(self, value: Real) -> Real:
        """The log of the joint density.

        Args:
            value: An array with T1 and T2 on its last axis.

        Returns:
            A value for each pair.
        """
        joint = Joint(self._form, self._local)
        return joint.log(at(value[..., 0]), at(value[..., 1]), frozenset())


@under_standard_settings
def observe(name: str, model: Model, params: Params, data: Pairs) -> None:
    """Add the censored likelihood of `data` to the NumPyro model that is running.

    Args:
        name: The name of the NumPyro site.
        model: A model from `jaxbiv.model`.
        params: A value for each free parameter, by name. One may be an array with a value for each
            pair, as in a hierarchical model.
        data: The pairs, with any covariates that the formulas use.
    """
    numpyro.factor(name, model.loglik(params, data))
