"""A NumPyro model as a log density."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.core import checks
from mcjax.core.compilation import compiled
from mcjax.core.optional import require
from mcjax.core.pytree import evolve, pytree_dataclass, settle, static
from mcjax.core.tracing import WholeFunction
from mcjax.core.transforms import SelfConstrained
from mcjax.interop.arguments import Arguments

Shapes = tuple[tuple[str, tuple[int, ...]], ...]


@pytree_dataclass
class NumPyroModel(SelfConstrained, WholeFunction):
    """The posterior of `model(*args, **kwargs)`, as a log density of its unconstrained latent sites.

    `mcjax.sample(posterior, posterior.position, key)` gives draws on the natural scale, with the
    deterministic sites. Kernels move the unconstrained position; `constrain` maps their draws back.

    Arrays and floats among the arguments are traced, so new data of the same shape compiles nothing.
    If the model needs their values (as in `len(np.unique(group))`), they are compiled in instead.

    >>> import numpyro, numpyro.distributions as dist
    >>> def model(counts):
    ...     rate = numpyro.sample("rate", dist.Exponential(1.0))
    ...     numpyro.sample("counts", dist.Poisson(rate), obs=counts)
    >>> posterior = NumPyroModel(model, np.array([4, 5, 1]))
    >>> float(posterior.constrain(posterior.position)["rate"])
    1.0
    """

    model: Callable[..., Any]
    arguments: Arguments
    shapes: Shapes = static()

    def __init__(self, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        require("numpyro", "NumPyroModel")
        settle(self, model=checks.function("model", model), arguments=Arguments.of((args, kwargs)))
        try:
            shapes = _latent_shapes(self)
        except Exception:  # Whatever tracing its data raises. A fault of the model's own is raised again.
            shapes = None
        if shapes is None:
            settle(self, model=functools.partial(model, *args, **kwargs), arguments=Arguments.of(((), {})))
            shapes = _latent_shapes(self)
        settle(self, shapes=shapes)

    @property
    def position(self) -> dict[str, np.ndarray]:
        """The origin of the unconstrained space, around which NumPyro also starts its chains."""
        return {name: np.zeros(shape, jnp.result_type(float)) for name, shape in self.shapes}

    def __call__(self, position: dict[str, Any]) -> jax.Array:
        from numpyro.infer.util import potential_energy

        self._leading_axes(position, allowed=False)
        return -potential_energy(_seeded(self), (), {}, position)

    def constrain(self, position: dict[str, Any]) -> dict[str, jax.Array]:
        """The latent and deterministic sites at an unconstrained position, which may have leading axes."""
        num_axes = self._leading_axes(position, allowed=True)
        return compiled(_over_axes, jax.tree_util.Partial(_sites, self), position, count=num_axes)

    def _on_natural_scale(self, position: dict[str, Any]) -> jax.Array:
        from numpyro.infer.util import log_density

        return log_density(_seeded(self), (), {}, {name: position[name] for name, _ in self.shapes})[0]

    def _leading_axes(self, position: Any, allowed: bool) -> int:
        expected, found = dict(self.shapes), jax.tree.map(np.shape, position)
        if isinstance(found, dict) and found.keys() == expected.keys():
            name, shape = self.shapes[0]
            leading = found[name][: len(found[name]) - len(shape)] if allowed else ()
            if found == {name: leading + shape for name, shape in self.shapes}:
                return len(leading)
        raise ValueError(
            f"position must hold the model's unconstrained sites, with shapes {expected}, but has {found}. "
            "Start from the model's .position."
        )


def _sites(posterior: NumPyroModel, position: dict[str, Any]) -> dict[str, jax.Array]:
    from numpyro.infer.util import constrain_fn

    return constrain_fn(_seeded(posterior), (), {}, position, return_deterministic=True)


def _over_axes(function: Callable[[Any], Any], position: Any, *, count: int) -> Any:
    for _ in range(count):
        function = jax.vmap(function)
    return function(position)


def _seeded(posterior: NumPyroModel) -> Callable[[], Any]:
    """The model on its data. The seed serves only to build modules: every latent site gets a value."""
    from numpyro import handlers

    args, kwargs = posterior.arguments.unpack()
    return lambda: handlers.seed(posterior.model, 0)(*args, **kwargs)


def _latent_shapes(posterior: NumPyroModel) -> Shapes:
    """The latent sites' unconstrained shapes, from a trace that computes nothing."""
    from numpyro import handlers
    from numpyro.distributions import biject_to
    from numpyro.infer import init_to_uniform

    shapes = {}

    def visit(arguments: Arguments) -> None:
        model = _seeded(evolve(posterior, arguments=arguments))
        started = handlers.substitute(model, substitute_fn=init_to_uniform)
        for name, site in handlers.trace(started).get_trace().items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(
                    f"The plate {name!r} is subsampled, which makes the density random. "
                    "Remove subsample_size."
                )
            if site["type"] == "sample" and not site["is_observed"]:
                if site["fn"].support.is_discrete:
                    raise ValueError(
                        f"The latent site {name!r} is discrete, but only continuous sites can be sampled. "
                        "If it is data, pass it to the model. Otherwise sum it out (MixtureSameFamily, or "
                        "numpyro.factor), or write the log density and move it with mcjax.FiniteGibbs."
                    )
                shapes[name] = tuple(biject_to(site["fn"].support).inverse_shape(jnp.shape(site["value"])))

    jax.eval_shape(visit, posterior.arguments)
    if not shapes:
        raise ValueError("model has no latent sites. Give it a numpyro.sample statement without obs=.")
    return tuple(shapes.items())
