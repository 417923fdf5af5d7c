"""The arguments of `sample`, checked."""

import dataclasses
import os
from collections.abc import Callable, Sequence
from inspect import ismethod
from typing import Any

from mcjax.adaptation import laps, proposal_fit
from mcjax.adaptation.population import Warmup
from mcjax.adaptation.rescue import Rescue
from mcjax.adaptation.rule import Rule
from mcjax.core import checks
from mcjax.core.defaults import defaults_of
from mcjax.core.kernel import Kernel, LogDensity, as_kernel, nested
from mcjax.core.positions import as_arrays
from mcjax.core.pytree import PyTree, size
from mcjax.core.transforms import Unconstrained
from mcjax.driver.journal import earlier_choices, resumed_key
from mcjax.driver.run import check_outputs, is_transformed
from mcjax.driver.scan import Record
from mcjax.driver.streaming import Stream
from mcjax.driver.transfer import on_host
from mcjax.mcmc.delayed_rejection import DelayedRejectionHMC
from mcjax.mcmc.fitted_metropolis import FittedMetropolis
from mcjax.mcmc.hmc import HMC
from mcjax.mcmc.langevin import MALA
from mcjax.mcmc.mams import MAMS
from mcjax.mcmc.nuts import NUTS
from mcjax.mcmc.random_walk import RandomWalk
from mcjax.sampling import starts, superchains
from mcjax.sampling.stopping import goal_of

_METHODS: dict[str, Callable[[LogDensity], Kernel]] = {
    "hmc": lambda logdensity: HMC(logdensity, 0.5, 1),
    "laps": lambda logdensity: MAMS(logdensity, 0.5, 1),
    "nuts": lambda logdensity: NUTS(logdensity, 0.5),
    "mala": lambda logdensity: MALA(logdensity, 0.1),
    "random_walk": lambda logdensity: RandomWalk(logdensity, 0.5),
    "gradient_free": lambda logdensity: FittedMetropolis(logdensity, 0.5),
}
_FEWEST_FOR_HMC = 8  # fewer chains say too little about the best trajectory length


@dataclasses.dataclass
class Request:
    logdensity: LogDensity
    position: PyTree
    key: Any
    num_chains: int
    num_draws: int
    constraints: Any
    method: str | Callable[[LogDensity], Any]
    num_warmup: int | None
    metric: str
    target_acceptance: float | None
    rules: Sequence[Rule] | None
    thin: int | None
    record: Record | None
    stream: Stream | None
    progress: bool | None
    checkpoint: str | os.PathLike[str] | None
    devices: Sequence[Any] | None
    min_ess: float | None = None
    reparameterise: bool | None = None
    chosen: dict[str, Any] = dataclasses.field(default_factory=dict)
    """What the call left to mcjax. A resumed run keeps to the earlier choices."""

    def __post_init__(self) -> None:
        name = type(checks.function("logdensity", self.logdensity)).__name__
        if isinstance(self.logdensity, Kernel):
            raise TypeError(
                f"logdensity is a kernel ({name}), but sample builds its own. Pass the density, and "
                f"method=lambda logdensity: {name}(logdensity, ...); or tune it with mcjax.warmup, and run "
                "it with mcjax.run."
            )
        self.defaults = defaults_of(self.logdensity)
        if self.defaults.constrain is not None and self.constraints is not None:
            raise TypeError(f"{name} brings its own constraints. Drop constraints=.")
        if is_transformed():
            self._check_traceable()
        self.key = resumed_key(self.key, self.checkpoint)
        self.position = self.defaults.cast(on_host(self.position))
        check_outputs(self.record, self.stream)
        self.num_chains = checks.count("num_chains", self.num_chains)
        self.num_draws = checks.count("num_draws", self.num_draws)
        self.num_warmup = None if self.num_warmup is None else checks.count("num_warmup", self.num_warmup, 20)
        self.thin = self.defaults.thin if self.thin is None else checks.count("thin", self.thin)
        self.goal = goal_of(self.min_ess, keeps_draws=self.stream is None or self.record is not None)
        if not isinstance(self.reparameterise, bool | None):
            raise TypeError(
                f"reparameterise must be True, False or None, but is {self.reparameterise!r}. To reuse "
                "a map, run mcjax.Reparameterised(kernel, map)."
            )
        if hasattr(self.method, "init"):
            kind = self.method if isinstance(self.method, type) else type(self.method)
            raise TypeError(
                f"method must make the kernel: lambda logdensity: {kind.__name__}(logdensity, ...)."
            )
        if not callable(self.method) and checks.choice("method", self.method, ("auto", *_METHODS)) == "auto":
            method = "hmc" if self.num_chains >= _FEWEST_FOR_HMC else "nuts"
            is_short = self.superchain_size > 1 and not self._is_composed
            if is_short and self.rules is None and self.metric in laps.METRICS:
                method = "laps"
            if not self.defaults.has_gradient:
                method = "gradient_free" if self.rules is None and self.metric == "auto" else "random_walk"
            retries = method == "hmc" and not self._is_composed
            self.chosen = earlier_choices(self.checkpoint) or {"method": method, "retries": retries}
            self.method = self.chosen["method"]
        if self._is_composed and (self.method in ("laps", "gradient_free") or self.reparameterise):
            option = "reparameterise=True" if self.reparameterise else f'method="{self.method}"'
            raise ValueError(
                f"{option} needs a smooth density, but this {name} has discrete variables that cannot be "
                "summed out. Leave the option out."
            )
        if self.method == "laps" and self.rules is None:
            self.rules = laps.LAPS(), Rescue()
        if self.method == "gradient_free":
            self._fit_proposals()

    def _fit_proposals(self) -> None:
        if self.metric != "auto":
            raise ValueError('method="gradient_free" has no metric. Drop metric=, or use "random_walk".')
        self.rules = (proposal_fit.ProposalFit(), Rescue()) if self.rules is None else self.rules
        dimension = size(as_arrays(self.position))
        self.num_warmup = self.num_warmup or proposal_fit.default_num_steps(self.num_chains, dimension)

    @property
    def superchain_size(self) -> int:
        """How many chains share each start: more than 1 in a run of many short chains."""
        return superchains.size_of(self.num_chains, self.num_draws)

    @property
    def _is_composed(self) -> bool:
        """Whether the method's kernel moves only a part of the position."""
        return self.defaults.complete is not None

    def _check_traceable(self) -> None:
        for name in "min_ess", "stream", "checkpoint", "devices", "reparameterise", "progress":
            if (value := getattr(self, name)) is not None and value is not False:
                raise TypeError(
                    f"{name}= needs the host, but sample is inside jit or vmap. Drop it, or call sample "
                    "outside them."
                )

    @property
    def learns(self) -> bool:
        """Whether to look for a map. A caller's kernel or metric may be meant for the given coordinates."""
        if self.reparameterise is not None or self._is_composed:
            return bool(self.reparameterise)
        is_blind = self.method in ("random_walk", "gradient_free")
        return not callable(self.method) and not is_blind and self.metric != "keep"

    def kernel(self, logdensity: LogDensity) -> Kernel:
        """The untuned kernel, on the unconstrained density."""
        make = self.method if callable(self.method) else _METHODS[self.method]
        if self._is_composed and self.chosen.get("method") == "hmc":
            kernel: Kernel = DelayedRejectionHMC(logdensity, 0.5, 1)  # a part cannot be exchanged later
        else:
            kernel = as_kernel(make(logdensity), "What method returns")
            self._check_target(kernel, logdensity)
        return self.defaults.complete(kernel) if self.defaults.complete else kernel

    def _check_target(self, kernel: Kernel, logdensity: LogDensity) -> None:
        """A kernel on the caller's own density would miss the constraints, and sample another law."""
        given = self.logdensity
        targets = [getattr(part, "logdensity", None) for part in nested(kernel)]
        if logdensity is not given and any(x is given or (ismethod(x) and x == given) for x in targets):
            raise ValueError(
                "method built its kernel on the original density, which knows nothing of constraints=. Use "
                "the function's own argument: lambda unconstrained: Kernel(unconstrained, ...)."
            )

    def warmup(self, logdensity: LogDensity) -> Warmup:
        """That kernel, and how to tune it."""
        options: Any = {name: getattr(self, name) for name in ("metric", "target_acceptance", "rules")}
        return Warmup(self.kernel(logdensity), **options)

    def unconstrained(self, form: Callable[..., Any]) -> tuple[PyTree, LogDensity, Any]:
        """The position and the density as the chains see them, and the way back, if any; see `centre_of`."""
        centre, constrain = starts.centre_of(self.position, self.constraints, form)
        density = self.logdensity
        if self.defaults.constrain is not None:
            return centre, density, self.defaults.constrain
        return centre, density if constrain is None else Unconstrained(density, constrain), constrain
