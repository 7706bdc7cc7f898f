"""Compiling for an H100 with no device, in a process of its own that has XLA's CUDA plugin."""

import json
import os
import shutil
import subprocess
import sys
from functools import cache
from importlib import metadata
from pathlib import Path

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.timing import ROOT
from jaxbiv.estimation.solver import MAX_ITERATIONS, solve
from jaxbiv.runtime.plan import Plan, padded_size
from jaxbiv.simulation.simulate import Source

#: Where `make cuda` puts the plugin. Only the processes of `in_subprocess` look there.
PLUGIN = Path(os.environ.get("JAXBIV_CUDA_PLUGIN") or Path(sys.prefix) / "cuda")
TARGET = (ROOT / "benchmarks" / "h100.txt").read_text()
WIDE = Plan(accelerator=True)


def missing():
    """Why nothing can be compiled here, or None."""
    if not (PLUGIN / f"jax_cuda13_pjrt-{metadata.version('jaxlib')}.dist-info").exists():
        return "XLA's CUDA plugin is absent at jaxlib's version, and `make cuda` installs it"
    return None if shutil.which("ptxas") else "the CUDA toolkit's `ptxas` is not on the path"


def in_subprocess(function, *arguments, **environment):
    """The result of a module's function, in a new process. Arguments and result travel as JSON."""
    code = (
        f"import json, sys; from {function.__module__} import {function.__name__} as f\n"
        "print(json.dumps(f(*json.loads(sys.argv[1]))))"
    )
    command = [sys.executable, "-c", code, json.dumps(arguments)]
    env = os.environ | environment
    done = subprocess.run(command, env=env, cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{function.__name__}{arguments} failed:\n{done.stderr[-4000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def with_plugin(function, *arguments, flags=""):
    """`in_subprocess`, where `compiled` works."""
    return in_subprocess(
        function,
        *arguments,
        PYTHONPATH=os.pathsep.join(map(str, [ROOT, PLUGIN])),
        JAX_PLATFORMS="cpu",
        JAX_ENABLE_COMPILATION_CACHE="false",
        JAXBIV_RUN="auto",
        XLA_FLAGS=flags,
    )


@cache
def _h100():
    card = topologies.get_topology_desc(platform="cuda", target_config=TARGET, topology="1x1x1")
    mesh = topologies.make_mesh(card, (1,), ("card",))
    return jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())


def compiled(function, *arguments, options=None):
    """The function compiled for an H100, for arguments of these shapes."""
    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=_h100()),
        jax.eval_shape(lambda: arguments),
    )
    return jax.jit(function).lower(*shapes).compile(options)


def block(model, truth, scheme, n, replicates, options=None):
    """A study's block, drawn and then fitted, compiled for an H100."""
    source, size = Source.of(model, truth, n, scheme, None), padded_size(n, batch=True)

    def run(key, indices, count):
        data = source.padded(WIDE, key, indices, size, {}, None).pairs
        return solve("newton", WIDE, model.bare, data, {}, None, count, MAX_ITERATIONS)

    indices = np.arange(replicates)
    return compiled(run, jax.random.key(0), indices, np.int64(replicates), options=options)
