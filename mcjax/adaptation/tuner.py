"""Applying a chain of rules to a kernel, and to every kernel inside it."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.adaptation.rule import Advice, Chains, Rule, Stage, merged
from mcjax.core.kernel import _Adopted
from mcjax.core.metric import Metric
from mcjax.core.pytree import PyTree, select
from mcjax.core.tunable import Part, Settings, Tunable, made_of, member, setting, with_settings

Act = Callable[[Rule, Any, Chains], tuple[PyTree, Settings | Advice]]


class Memory(NamedTuple):
    """Of one kernel."""

    rules: tuple[PyTree, ...]
    parts: tuple[Any, ...]
    accepted: Any
    """The sum of its mean acceptance probabilities in this window,"""
    turns: Any
    """and their number."""

    def tallies(self) -> "Memory":
        """Without the rules' own memories, which may be large."""
        return self._replace(rules=(), parts=tuple(part.tallies() for part in self.parts))


class Site(NamedTuple):
    """A kernel somewhere inside another."""

    path: str
    kernel: Any
    tunable: Tunable
    memory: Any

    @property
    def name(self) -> str:
        kind = type(self.kernel.kernel if isinstance(self.kernel, _Adopted) else self.kernel)
        return f"{kind.__name__} at {self.path}" if self.path else kind.__name__


@dataclasses.dataclass(frozen=True)
class Tuner:
    """The rules, and the caller's options. Each method returns settings by their paths from the top."""

    rules: Sequence[Rule]
    metric: str = "auto"
    target_acceptance: float | None = None
    is_blind: bool = False
    """The states are not the kernel's own, so only its info can be used."""

    def init(self, kernel: Any, states: Any, stage: Stage, log_paces: Any = None) -> tuple[Memory, Advice]:
        chains = self._chains(kernel, None, states, None, stage, log_paces=log_paces)
        return self._visit(lambda rule, _, chains: rule.init(chains), None, chains)

    def update(
        self, memory: Memory, kernel: Any, states: Any, info: Any, stage: Stage, log_paces: Any = None
    ) -> tuple[Memory, Advice]:
        chains = self._chains(kernel, None, states, () if info is None else info, stage, log_paces=log_paces)
        return self._visit(lambda rule, own, chains: rule.update(own, chains), memory, chains)

    def reshape(
        self, memory: Memory, kernel: Any, states: Any, stage: Stage, log_paces: Any = None
    ) -> tuple[Memory, Advice]:
        chains = self._chains(kernel, None, states, None, stage, log_paces=log_paces)
        return self._visit(lambda rule, own, chains: rule.reshape(own, chains), memory, chains)

    def freeze(
        self, memory: Memory, kernel: Any, states: Any, stage: Stage, log_paces: Any = None
    ) -> Settings:
        chains = self._chains(kernel, None, states, None, stage, log_paces=log_paces)
        return self._visit(lambda rule, own, chains: (own, rule.freeze(own, chains)), memory, chains)[
            1
        ].settings

    def sites(
        self, kernel: Any, memory: Memory | None = None, path: str = "", part: Part | None = None
    ) -> Iterator[Site]:
        """The kernel and all those that it declares as parts."""
        tunable = self.declared(kernel, part)
        yield Site(path, kernel, tunable, memory)
        for index, inner in enumerate(tunable.parts):
            own, below = memory and memory.parts[index], f"{path}.{inner.path}".lstrip(".")
            yield from self.sites(setting(kernel, inner.path), own, below, inner)

    def declared(self, kernel: Any, part: Part | None = None) -> Tunable:
        """What the kernel declares, less what it lacks or is to keep, and with the caller's target."""
        given = kernel.tunable or made_of()
        acceptance = self.target_acceptance or (part and part.acceptance) or given.acceptance
        if given.step is None or acceptance is None:
            return made_of(*given.parts, fields=given.fields)
        if jax.tree_util.all_leaves([kernel]):
            raise TypeError(
                f"Warm-up cannot set the fields of {type(kernel).__name__}. Put @mcjax.pytree_dataclass on "
                "that class, which a subclass does not inherit."
            )
        if setting(kernel, given.step) is None:
            raise ValueError(
                f"{type(kernel).__name__}.tunable names {given.step!r}, which is not one of its fields."
            )
        owner, _, field = (given.metric or "").rpartition(".")
        metric = getattr(
            setting(kernel, owner) if owner else kernel, field, ()
        )  # an array means its own thing
        is_fitted = self.metric != "keep" and isinstance(metric, Metric | None)
        return dataclasses.replace(
            given,
            acceptance=acceptance,
            metric=given.metric if is_fitted else None,
            best=given.best if is_fitted and self.target_acceptance is None else None,
            fields=[field for field in given.fields if setting(kernel, field) is not None],
        )

    def _chains(
        self, kernel: Any, part: Part | None, states: Any, info: Any, stage: Stage, **more: Any
    ) -> Chains:
        tunable = self.declared(kernel, part)
        if self.is_blind:
            tunable = dataclasses.replace(tunable, metric=None, best=None, fields=())
        return Chains(kernel, kernel, tunable, self.metric, states, info, stage, Advice({}), **more)

    def _visit(self, act: Act, memory: Memory | None, chains: Chains) -> tuple[Memory, Advice]:
        xp, tunable = chains.xp, chains.tunable
        memory = memory or Memory(
            (None,) * len(self.rules), (None,) * len(tunable.parts), xp.zeros(()), xp.zeros(())
        )
        rules, parts = list(memory.rules), list(memory.parts)
        if tunable.step is not None:
            _take(chains, {tunable.step: xp.asarray(chains.step, float)})
        if chains.acceptance is not None and not tunable.parts:
            accepted, turns = (total * (chains.stage.length > 1) for total in (memory.accepted, memory.turns))
            memory = memory._replace(accepted=accepted + chains.acceptance.mean(), turns=turns + 1)
        elif chains.info is not None and tunable.step is not None:  # it has nothing to be steered by
            return memory, chains.advice
        for index, rule in enumerate(self.rules):
            if rule.suits(chains):
                rules[index], advice = _checked(act(rule, rules[index], chains), rule, chains)
                _take(chains, advice)
        for index, part in enumerate(tunable.parts):
            visit = self._visit_part if part.members is None else self._visit_members
            parts[index], advice = visit(act, parts[index], part, chains)
            _take(chains, advice)
        return memory._replace(rules=tuple(rules), parts=tuple(parts)), chains.advice

    def _visit_part(
        self, act: Act, memory: Memory | None, part: Part, whole: Chains
    ) -> tuple[Memory, Advice]:
        kernel, turn = setting(whole.kernel, part.path), _turn(part, whole)
        memory, advice = self._visit_turn(act, memory, part, kernel, turn, whole)
        settings = {f"{part.path}.{path}": value for path, value in advice.settings.items()}
        return memory, Advice(settings, advice.repeat, advice.restart)

    def _visit_members(
        self, act: Act, memory: Memory | None, part: Part, whole: Chains
    ) -> tuple[Memory, Advice]:
        given: Settings = whole.kernel.settings
        states, info, ran = _turn(part, whole)
        tuner = dataclasses.replace(self, is_blind=True) if part.shares_state else self

        def visit(index: jax.Array, memory: Memory | None) -> tuple[Memory, Settings, Any]:
            own = jax.tree.map(
                lambda leaf: jnp.asarray(leaf)[:, index], (None if part.shares_state else states, info, ran)
            )
            turn = (states if part.shares_state else own[0], *own[1:])
            kernel = member(setting(whole.kernel, part.path), given, index)
            memory, advice = tuner._visit_turn(act, memory, part, kernel, turn, whole)
            return memory, advice.settings, advice.repeat

        assert part.members is not None
        memory, stacked, repeats = jax.vmap(visit)(jnp.arange(part.members(whole.states)), memory)
        kept = {
            path: rows for path, rows in given.items() if not path.startswith(tuple(f"{p}." for p in stacked))
        }
        return memory, Advice({"settings": kept | stacked}, repeats.any())

    def _visit_turn(
        self,
        act: Act,
        memory: Memory | None,
        part: Part,
        kernel: Any,
        turn: tuple[Any, Any, Any],
        whole: Chains,
    ) -> tuple[Memory, Advice]:
        """Visit with the chains in which the part ran. They stand in for the others."""
        xp, (states, info, ran), share = whole.xp, turn, whole.share
        if ran is not None:
            donors = xp.argsort(~ran, stable=True)[xp.arange(len(ran)) % xp.maximum(ran.sum(), 1)]
            (states, info), share = (
                jax.tree.map(lambda leaf: leaf[donors], (states, info)),
                share * ran.mean(),
            )
            if xp is not jnp and not ran.any() and memory is not None:
                return memory, Advice({})
        chains = self._chains(kernel, part, states, info, whole.stage, share=share)
        chains.advice = Advice({}, repeat=whole.advice.repeat)
        new, advice = self._visit(act, memory, chains)
        if ran is None or xp is not jnp:
            return new, advice
        before = {path: setting(kernel, path) for path in advice.settings}
        return select(ran.any(), new, memory or new), advice._replace(
            settings=select(ran.any(), advice.settings, before), restart=advice.restart & ran.any()
        )


def _turn(part: Part, whole: Chains) -> tuple[Any, Any, Any]:
    if whole.info is None:
        return part.states(whole.states), None, None
    info = part.info(whole.info)
    return (
        part.states(whole.states),
        () if info is None else info,
        part.ran and part.ran(whole.states, whole.info),
    )


def _checked(answer: Any, rule: Rule, chains: Chains) -> tuple[PyTree, Settings | Advice]:
    name = type(rule).__name__
    if not (type(answer) is tuple and len(answer) == 2 and isinstance(answer[1], dict | Advice)):
        raise TypeError(
            f"{name}'s init and update must return a pair (memory, settings), with settings a dict."
        )
    for path, value in (answer[1].settings if isinstance(answer[1], Advice) else answer[1]).items():
        if path == chains.tunable.metric:
            if not isinstance(value, Metric):
                raise TypeError(
                    f"{name} must set {path!r} to a mcjax.Metric, such as Metric.diagonal(variances)."
                )
        elif path != chains.tunable.step and setting(chains.kernel, path) is None:
            raise ValueError(
                f"{name} sets {path!r}, which {type(chains.kernel).__name__} does not have. The path to its "
                "step is chains.tunable.step."
            )
    return answer


def _take(chains: Chains, advice: Settings | Advice) -> None:
    advice = advice if isinstance(advice, Advice) else Advice(advice)
    chains.kernel, chains.advice = (
        with_settings(chains.kernel, advice.settings),
        merged(chains.advice, advice),
    )
