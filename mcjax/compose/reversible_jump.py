"""Reversible-jump MCMC (Green 1995)."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from mcjax import diagnostics
from mcjax.compose.bounds import within_bounds
from mcjax.compose.casting import is_float
from mcjax.compose.contracts import (
    PartState,
)
from mcjax.compose.handover import alternatives, target_of, tuned_apart
from mcjax.compose.jump import Jump, check_shapes, propose
from mcjax.compose.mixture import pick
from mcjax.core import checks, random
from mcjax.core.accept import accept
from mcjax.core.estimate import Estimate, effective_size
from mcjax.core.kernel import Kernel, LogDensity, State, as_kernel, evaluate
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, Scalar, pytree_dataclass, recast, select, settle, size
from mcjax.core.random import Key
from mcjax.core.tunable import Tunable
from mcjax.driver.chains import check_own_starts


class JumpState(NamedTuple):
    position: dict[str, Any]
    logdensity: jax.Array
    parts: tuple[PartState, ...]
    """The state of each model's kernel, as that kernel left it."""

    def check_start(self) -> None:
        """Each model's state need be sound only in the chains that are in that model."""
        for k, part in enumerate(self.parts):
            if (here := np.asarray(self.position["model"]) == k).any():
                check_own_starts(jax.tree.map(operator.itemgetter(here), part))


class JumpInfo(NamedTuple):
    birth: jax.Array
    death: jax.Array
    """Which jump was proposed. If neither was, the model's own kernel ran."""
    accepted: jax.Array
    acceptance_probability: jax.Array
    nonfinite: jax.Array
    irreversible: jax.Array
    """The jump's maps did not undo each other, and it was rejected."""
    parts: tuple[Any, ...]
    """The info of each model's kernel; zeros for those that did not run."""


@pytree_dataclass
class _Still(Kernel):
    """For a model that is given as a bare density."""

    logdensity: LogDensity

    def cast(self, position: PyTree) -> PyTree:
        return as_arrays(position) if size(position) else np.zeros(np.shape(position), jnp.result_type(float))

    def init(self, position: PyTree, key: Key) -> State:
        return evaluate(self.logdensity, position)

    def __call__(self, state: State, key: Key) -> tuple[State, tuple[()]]:
        return state, ()


@pytree_dataclass
class _Joint:
    models: tuple[LogDensity, ...]

    def __call__(self, position: dict[str, Any]) -> jax.Array:
        model, pairs = position["model"], list(zip(self.models, position["parameters"], strict=True))
        if isinstance(model, int):
            return evaluate(*pairs[model]).logdensity
        values = jnp.stack([evaluate(*pair).logdensity for pair in pairs])
        return jnp.where((model >= 0) & (model < len(pairs)), values[model], -jnp.inf)


@pytree_dataclass
class ReversibleJump(Kernel):
    """Sample a model k and its parameters θ, whose dimension depends on k, from π(k, θ) ∝ πₖ(θ).

    A step updates θ by the model's kernel, or proposes one of the model's jumps, each as likely as the
    others. A birth θ′ = g(θ, u) is accepted with probability min(1, R), and its death with min(1, 1/R):

        R = πₖ′(θ′) P(k′ → k) |det ∂g/∂(θ, u)| / (πₖ(θ) P(k → k′) q(u | θ)).

    A position is `{"model": k, "parameters": (θ₀, θ₁, ...)}`. The entries of the models other than k give
    only shapes at the start, and are zeros in the draws.

    Args:
        models: for each model a kernel on log πₖ, which must include the model's prior probability and
            every constant that differs between models. A bare log density gives a model without updates.
            The jumps respect the bounds of a `HitAndRun` or a `GaussianGibbs`.
        jumps: `Jump`s that connect all the models.
        update_probability: the chance that a step is an update.

    >>> import mcjax
    >>> from jax.scipy.stats import norm
    >>> models = [mcjax.RandomWalk(lambda x, w=w: norm.logpdf(x).sum() + jnp.log(w), 1.5) for w in (1, 3)]
    >>> normal = (lambda theta, key: jax.random.normal(key), lambda u, theta: norm.logpdf(u))
    >>> kernel = ReversibleJump(models, [Jump.append(0, normal)])
    >>> start = {"model": np.zeros(8, int), "parameters": (np.zeros((8, 1)), np.zeros((8, 2)))}
    >>> kernel.model_probabilities(mcjax.run(kernel, start, 0, num_draws=20_000).draws).mean.round(2)
    array([0.25, 0.75])
    """

    models: Sequence[Any]
    jumps: Sequence[Jump]
    _: KW_ONLY
    update_probability: Scalar = 0.5

    def __post_init__(self) -> None:
        if not isinstance(self.models, list | tuple) or len(self.models) < 2:
            raise ValueError("models must be a list of two or more kernels, one for each model.")
        jumps = [self.jumps] if isinstance(self.jumps, Jump) else self.jumps
        if not isinstance(jumps, list | tuple) or not all(isinstance(jump, Jump) for jump in jumps):
            raise TypeError(f"jumps must be a list of mcjax.Jump, but is {jumps!r}.")
        _check_connected(len(self.models), jumps)
        chance = checks.number(
            "update_probability", self.update_probability, lambda p: (p >= 0) & (p < 1), "in [0, 1)"
        )
        models = tuple(_as_model(model, f"models[{k}]") for k, model in enumerate(self.models))
        settle(self, models=models, jumps=tuple(jumps), update_probability=chance)

    @property
    def logdensity(self) -> LogDensity:
        """log π(k, θ), of a whole position."""
        return _Joint(tuple(model.logdensity for model in self.models))

    def retarget(self, transform: Callable[[LogDensity], LogDensity]) -> Self:
        return recast(self, _RetargetedJump, target=transform(self.logdensity))

    def cast(self, position: PyTree) -> PyTree:
        count = len(self.models)
        fits = isinstance(position, dict) and set(position) == {"model", "parameters"}
        if not (
            fits and isinstance(position["parameters"], tuple | list) and len(position["parameters"]) == count
        ):
            raise ValueError(
                "The position must be {'model': k, 'parameters': (...)}, with an entry in parameters for "
                f"each of the {count} models."
            )
        model = as_arrays(position["model"], "model")
        if model.dtype.kind not in "iu" or (
            not checks.is_traced(model) and np.any((model < 0) | (model >= count))
        ):
            raise ValueError(f"position['model'] must be an integer from 0 to {count - 1}, but is {model}.")
        pairs = zip(self.models, position["parameters"], strict=True)
        return {"model": model, "parameters": tuple(kernel.cast(theta) for kernel, theta in pairs)}

    @property
    def tunable(self) -> Tunable | None:
        def ran(k: int, states: JumpState, info: JumpInfo) -> jax.Array:
            return (states.position["model"] == k) & ~info.birth & ~info.death

        return tuned_apart("models", len(self.models), lambda info: info.parts, ran)

    def init(self, position: PyTree, key: Key) -> JumpState:
        position = jax.tree.map(jnp.asarray, self.cast(position))
        for jump in self.jumps:
            check_shapes(jump, position["parameters"], random.as_key(0))
        parts = []
        for k, theta in enumerate(position["parameters"]):
            part = self._model(k, position).init(theta, random.fold_in(key, k))
            # The other models' entries need not lie in their supports.
            parts.append(select(position["model"] == k, part, jax.tree.map(_made_finite, part)))
        return self.refresh(JumpState(position, jnp.zeros(()), tuple(parts)), position, key)

    def refresh(self, state: JumpState, position: PyTree, key: Key) -> JumpState:
        model = position["model"]
        kept = (select(model == k, theta, _zeros(theta)) for k, theta in enumerate(position["parameters"]))
        return JumpState(*evaluate(self.logdensity, {"model": model, "parameters": tuple(kept)}), state.parts)

    def __call__(self, state: JumpState, key: Key) -> tuple[JumpState, JumpInfo]:
        choice_key, key = random.split(key)
        updates, blanks = alternatives(self._update, len(self.models), state, key)
        no = jnp.asarray(False)
        blank = JumpInfo(no, no, no, jnp.zeros_like(state.logdensity), no, no, blanks)

        def update(k: int) -> tuple[JumpState, JumpInfo]:
            new, infos = updates[k](state, blanks)
            return new, blank._replace(parts=infos)

        moves = [functools.partial(update, k) for k in range(len(self.models))] + [
            functools.partial(self._jump, jump, birth, state, key, blank)
            for jump in self.jumps
            for birth in (True, False)
        ]
        return jax.lax.switch(pick(self._chances()[state.position["model"]], choice_key), moves)

    def model_probabilities(self, draws: PyTree) -> Estimate:
        """Each model's share of `result.draws`, with an error that allows for autocorrelation."""
        draws = getattr(draws, "draws", draws)
        if not isinstance(draws, dict) or np.ndim(draws.get("model", 0)) != 2:
            raise ValueError("draws must be a run's draws, whose entry 'model' has the shape (chain, draw).")
        visits = (np.asarray(draws["model"])[..., None] == np.arange(len(self.models))).astype(float)
        shares = visits.mean((0, 1))
        if (unseen := np.flatnonzero(shares == 0)).size:
            checks.warn(
                f"No draw is from model {checks.list_some(unseen)}, so its probability has no error "
                "estimate. It is tiny, or the jumps are never accepted: see info.acceptance_probability."
            )
        error = np.where(shares * (1 - shares) > 0, diagnostics.mcse_mean(visits), np.nan)
        return Estimate(shares, error, effective_size(shares * (1 - shares), error, visits[..., 0].size))

    def _contains(self, position: dict[str, Any]) -> jax.Array:
        pairs = zip(self.models, position["parameters"], strict=True)
        return jnp.stack([within_bounds(*pair) for pair in pairs])[position["model"]]

    def _origins(self) -> np.ndarray:
        """For each model, which of the births and deaths start from it."""
        ends = [end for jump in self.jumps for end in (jump.source, jump.destination)]
        return np.arange(len(self.models))[:, None] == np.array(ends)

    def _chances(self) -> jax.Array:
        """Row k: the probability, in model k, of each model's update and then of each birth and death."""
        origins, stay = self._origins(), self.update_probability
        return jnp.hstack([stay * np.eye(len(origins)), (1 - stay) * origins / origins.sum(1, keepdims=True)])

    def _model(self, k: int, position: dict[str, Any]) -> Kernel:
        return self.models[k]

    def _visit(self, k: int, theta: PyTree, position: dict[str, Any]) -> State:
        new = _in_model(k, theta, position)
        logdensity = evaluate(self.logdensity, new).logdensity
        return State({**new, "model": jnp.full_like(position["model"], k)}, logdensity)

    def _update(self, k: int, state: JumpState, key: Key) -> tuple[JumpState, Any]:
        kernel, position = self._model(k, state.position), state.position
        # Under vmap this runs for chains in other models too; zeros could keep an inner loop to its bound.
        theta = select(position["model"] == k, position["parameters"][k], state.parts[k].position)
        part, info = kernel(
            kernel.refresh(state.parts[k], theta, random.fold_in(key, 1)), random.fold_in(key, 0)
        )
        position, logdensity = self._visit(k, part.position, position)
        parts = (*state.parts[:k], part, *state.parts[k + 1 :])
        return JumpState(position, logdensity.astype(state.logdensity.dtype), parts), info

    def _jump(
        self, jump: Jump, birth: bool, state: JumpState, key: Key, blank: JumpInfo
    ) -> tuple[JumpState, JumpInfo]:
        origin, goal = (jump.source, jump.destination) if birth else (jump.destination, jump.source)
        (leap_key, accept_key), dtype = random.split(key), state.logdensity.dtype
        leap = propose(jump, birth, state.position["parameters"], leap_key)
        position, logdensity = self._visit(goal, leap.parameters, state.position)
        logdensity = jnp.where(within_bounds(self.models[goal], leap.parameters), logdensity, -jnp.inf)
        num_jumps = self._origins().sum(1)
        correction = jnp.asarray(leap.log_correction + np.log(num_jumps[origin] / num_jumps[goal]), dtype)
        proposed = JumpState(position, logdensity.astype(dtype), state.parts)
        new, info = accept(state, proposed, correction, random.uniform(accept_key, dtype=dtype))
        return select(leap.undone, new, state), blank._replace(
            birth=jnp.asarray(birth),
            death=jnp.asarray(not birth),
            accepted=info.accepted & leap.undone,
            acceptance_probability=info.acceptance_probability * leap.undone,
            nonfinite=info.nonfinite,
            irreversible=info.accepted & ~leap.undone,
        )


@pytree_dataclass
class _RetargetedJump(ReversibleJump):
    target: Any = None

    @property
    def logdensity(self) -> LogDensity:
        return self.target

    def _model(self, k: int, position: dict[str, Any]) -> Kernel:
        return self.models[k].retarget(lambda _: lambda theta: self.target(_in_model(k, theta, position)))


def _zeros(tree: PyTree) -> PyTree:
    return jax.tree.map(jnp.zeros_like, tree)


def _made_finite(leaf: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(leaf), leaf, 0) if is_float(leaf) else leaf


def _in_model(k: int, theta: PyTree, position: dict[str, Any]) -> dict[str, Any]:
    blanks = _zeros(position["parameters"])
    return {"model": k, "parameters": (*blanks[:k], theta, *blanks[k + 1 :])}


def _as_model(model: object, name: str) -> Kernel:
    if callable(model) and not hasattr(model, "init"):
        return _Still(model)
    kernel = as_kernel(model, name)
    if target_of(kernel) is None:
        raise TypeError(
            f"{name} has no single `logdensity`, which the jumps need. Build its parts from one function, "
            "and pass it to any Gibbs update as logdensity=."
        )
    return kernel


def _check_connected(count: int, jumps: Sequence[Jump]) -> None:
    pairs, reached = [{jump.source, jump.destination} for jump in jumps], {0}
    if unknown := [max(pair) for pair in pairs if max(pair) >= count]:
        raise ValueError(f"A jump names model {unknown[0]}, but the models are numbered 0 to {count - 1}.")
    for _ in range(count):
        reached = reached.union(*(pair for pair in pairs if pair & reached))
    if missing := sorted(set(range(count)) - reached):
        raise ValueError(f"No jumps lead from model 0 to model {checks.list_some(missing)}. Add a Jump.")
