"""Inference for pairs of dependent, censored lifetimes, in JAX. Import it as `jb`.

- Data: `Pairs`, `read_pairs` and `datasets`.
- Models: `model` joins a law and its margins. `Law` and `Margin` are for your own.
- Fitting: `fit` for one sample, `fit_batch` for many, `posterior` for Bayes, and `estimators`.
- Choosing and checking: `compare`, `sensitivity`, `nonparametric` and `plots`.
- Monte Carlo: `simulate`, `censoring`, `study` and `sample_size`.

Each has its own help, as in `help(jb.model)`. Bad input raises `InputError`, and a result that
needs care issues a `FitWarning`.

Importing this package turns on JAX's float64, unless JAX_ENABLE_X64 is set. Its names are imported
on first use, so that the command's help does not wait for JAX.

Example:
    >>> import jaxbiv as jb
    >>> eyes = jb.datasets.diabetic()  # or jb.read_pairs("yours.csv")
    >>> fit = jb.fit(jb.model("clayton", "weibull"), eyes)
    >>> print(f"{fit.params['theta']:.2f} ({fit.stderr['theta']:.2f})")
    0.89 (0.31)
"""

import os
import sys

import lazy_loader

from jaxbiv.runtime import forks
from jaxbiv.version import __version__ as __version__

if "JAX_ENABLE_X64" not in os.environ:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"

forks.watch()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
