"""Which quantities and chains to show when there are too many: those that a user must not miss."""

from typing import NamedTuple

import numpy as np

from mcjax.diagnostics import batch
from mcjax.diagnostics.convergence import rhat
from mcjax.diagnostics.health import too_many_resting
from mcjax.plot import canvas
from mcjax.plot.inputs import Names, Sample, find, read

_RANKED = 2**21  # numbers that are worth sorting for the exact R-hat; a cheaper one picks them
_SOUND = 1.01  # of R-hat
_STRAY = 6  # robust standard deviations among the chains
_CHANCE = 0.01  # of calling sound chains of a discrete quantity stuck
_FEW_LEVELS, _MANY_SWITCHES, _LONG = 8, 40, 100
_ALL_CHAINS, _SOME_CHAINS = len(canvas.COLORS), 5


class Shown(NamedTuple):
    """One panel's quantity."""

    name: str
    values: np.ndarray  # (chain, draw), NaN where not finite

    @property
    def is_discrete(self) -> bool:
        return bool(_is_whole(self.values[:, :20]) and _is_whole(self.values))

    @property
    def stuck(self) -> np.ndarray:
        """The chains that never move, unless the quantity is a constant, or discrete and seldom moves."""
        x = self.values
        if x.shape[1] < batch.MIN_DRAWS or np.fmin.reduce(x, None) == np.fmax.reduce(x, None):
            return np.array([], int)
        still = np.flatnonzero((x == x[:, :1]).all(axis=1))
        if 0 < len(still) < len(x) and self.is_discrete:
            return (
                still
                if too_many_resting(len(still), len(x), x.shape[1], self._switches.mean(), _CHANCE)
                else still[:0]
            )
        return still

    @property
    def _switches(self) -> np.ndarray:
        return np.abs(np.diff(self.values)) > 0

    @property
    def flickers(self) -> bool:
        """Whether it switches so often among so few values that a line through them would be a barcode."""
        x = self.values
        if x.shape[1] < _LONG or not self.is_discrete or self._switches.sum() <= _MANY_SWITCHES:
            return False
        return bool(np.nanmax(x) - np.nanmin(x) < _FEW_LEVELS)

    def facts(self, is_chain: bool = True) -> list[str]:
        """What a panel says of its quantity, from all chains, shown or not."""
        x, facts = self.values, []
        if np.fmin.reduce(x, None) == np.fmax.reduce(x, None) and x.size > 1:
            facts.append("constant")
        elif is_chain:
            if not np.isnan(value := rhat(x)):
                facts.append(f"R-hat {value:.3f}" if value < 100 else "R-hat over 100")
            if len(stuck := self.stuck):
                facts.append(f"chain {stuck[0]} stuck" if len(stuck) == 1 else f"{len(stuck):,} chains stuck")
        if missing := np.isnan(x).sum():
            facts.append(f"{missing:,} not finite")
        return facts


def _is_whole(x: np.ndarray) -> bool:
    return not (np.abs(x - np.round(x)) > 0).any() and not (np.abs(x) > 2**23).any()


def choose(sample: Sample, names: Names, max_panels: int) -> tuple[list[Shown], str]:
    """The quantities to show, and the note that says so if some are left out."""
    quantities = sample.quantities
    asked, limit = find(quantities, names, max_panels)
    chosen, which = asked[:limit], "the first"
    if len(asked) > limit and sample.is_chain and quantities.num_draws >= batch.MIN_DRAWS:
        chosen = asked[np.isin(asked, _worst(sample, np.sort(asked), limit))]
        which = "the worst, by R-hat and by odd chains"
    shown = [Shown(quantities.name(index), read(quantities, index)) for index in chosen]
    return shown, canvas.some(len(chosen), len(asked), "quantities", which)


def _worst(sample: Sample, asked: np.ndarray, limit: int) -> np.ndarray:
    rough, *alarms = sample.quantities.map(_screen, asked).T
    order = np.argsort(-rough, kind="stable")
    head = np.sort(order[: _RANKED // np.prod(sample.shape)])
    scores = rough.copy()
    if len(head) > limit:
        exact = sample.quantities.map(lambda x: rhat(x.transpose(1, 2, 0)), asked[head])
        scores[head] = np.where(np.isnan(exact), rough[head], exact)
        order[: len(head)] = head[np.argsort(-scores[head], kind="stable")]
    # Among sound quantities the order is noise, and long arrays would crowd out every scalar.
    unsound = order[:limit][scores[order[:limit]] > _SOUND]
    firsts = order[np.sort(np.unique(sample.quantities.leaf_of(asked[order]), return_index=True)[1])]
    # Among thousands of chains one bad one barely moves R-hat, so each kind of fault has a place of its own.
    faulty = [alarm.argmax() for alarm in alarms if alarm.max() > 0]
    ranked = [*faulty[:1], order[0], *faulty[1:], *unsound, *firsts[:limit], *order[:limit]]
    return asked[list(dict.fromkeys(ranked))[:limit]]


def _screen(x: np.ndarray) -> np.ndarray:
    """For each quantity, without sorting: a rough R-hat, and its non-finite, stuck and stray chains."""
    halves = batch.split(x)
    means = halves.mean(axis=2)
    centred = halves - means[..., None]
    variances = np.einsum("qcd,qcd->qc", centred, centred) / halves.shape[2]
    within, spreads = variances.mean(axis=1), np.sqrt(variances)
    rough = np.sqrt(1 + np.maximum(means.var(axis=1, ddof=1), spreads.var(axis=1, ddof=1)) / within)
    still = (x == x[..., :1]).all(axis=2)
    is_constant = still.all(axis=1) & (x[..., 0] == x[:, :1, 0]).all(axis=1)
    # A discrete quantity may rest for a whole run with nothing wrong.
    is_discrete = (x[..., 0] == np.round(x[..., 0])).all(axis=1) & (x[..., -1] == np.round(x[..., -1])).all(1)
    stray = _distance(means.reshape(*x.shape[:2], 2).mean(axis=2)).max(axis=1)
    return np.stack(
        [
            np.where(is_constant | np.isnan(rough), 0, rough),
            (~np.isfinite(means)).sum(axis=1),
            np.where(is_constant | is_discrete, 0, still.sum(axis=1)),
            np.where((stray > _STRAY) & np.isfinite(stray) & (x.shape[1] > _ALL_CHAINS), stray, 0),
        ],
        axis=1,
    )


def _distance(values: np.ndarray) -> np.ndarray:
    """From the median along the last axis, in robust standard deviations."""
    gaps = np.abs(values - np.median(values, axis=-1, keepdims=True))
    unit = 1.48 * np.median(gaps, axis=-1, keepdims=True)
    return gaps / np.where(unit > 0, unit, gaps.mean(axis=-1, keepdims=True))


def _oddness(shown: Shown) -> np.ndarray:
    """How far each working chain is from the others, in location or in spread."""
    x = shown.values
    usable, oddness = ~np.isnan(x).any(axis=1), np.zeros(len(x))
    usable[shown.stuck] &= shown.is_discrete
    if usable.any():
        with np.errstate(all="ignore"):
            distances = _distance(np.stack([x.mean(axis=1)[usable], x.std(axis=1)[usable]]))
        oddness[usable] = np.nan_to_num(distances).max(axis=0)
    return oddness


def choose_chains(shown: list[Shown]) -> tuple[list[int], str]:
    """The chains to draw one by one: all of a few, or else the first and the oddest."""
    count = len(shown[0].values)
    if count <= _ALL_CHAINS:
        return list(range(count)), ""
    oddness = np.stack([_oddness(quantity) for quantity in shown])
    broken = [int(np.isnan(q.values).any(axis=1).argmax()) for q in shown if np.isnan(q.values).any()]
    stuck = [int(chain) for q in shown if not q.is_discrete for chain in q.stuck[:1]]
    strays = np.argsort(-oddness.max(axis=0), kind="stable")[:_SOME_CHAINS].tolist()
    # One kind of fault, however common, must not crowd out another.
    chains = list(dict.fromkeys([0, *stuck[:1], *broken[:1], *strays]))[:_SOME_CHAINS]
    return chains, canvas.some(len(chains), count, "chains", "the first and the oddest")
