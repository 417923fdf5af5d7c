"""The rule that fits the proposal of `FittedMetropolis` to where the chains have been."""

import dataclasses
from typing import Any, NamedTuple

import jax

from mcjax.adaptation.rule import Advice, Chains, Rule, finite, seldom, when, written
from mcjax.core.tunable import Settings
from mcjax.driver.spread import blas
from mcjax.mcmc.fitted_metropolis import Proposal, log_terms
from mcjax.mcmc.students import Students

_NUM_POINTS = 4096  # that the pieces are fitted to
_MOST_PIECES, _PIECES_BY_DIMENSION = 12, 96  # fewer in more dimensions, where each takes more points to fit
# A scale that changes by more than this factor in a window is not yet known: while exploring, and later.
_UNSETTLED = 2.0, 1.25
_JUMPS = 0.1, 0.85  # their least and greatest share. The walks that remain serve where the mixture is thin
_WHOLE = 0.05, 0.95  # the same for the weight of the whole
_MOST_LOG_RATIO = 4.0  # of π / q from its mean, so that no few points take over the fit
_FARTHEST = 100  # standard score, beyond which a point gains no weight
_WIDENING = 1.3  # of a piece's covariance
_WIDEST = 1e15  # keeps the squares of an improper density's spread inside float32


def default_num_steps(num_chains: int, dimension: int) -> int:
    """About 32,000 evaluations, and more for a large covariance. Windows repeat if that is too few."""
    return max((32_000 + 64 * dimension**2) // max(num_chains, 16), 300)


class _Memory(NamedTuple):
    points: Any
    """A ring of every second step, as (step, chain, d)."""
    levels: Any
    """Their log densities."""
    moves: Any
    """1 where the chain had moved since its last point."""
    count: Any
    """The steps since the exploration ended."""
    tallies: Any
    """Fading sums of acceptance and of trials, for walks, jumps from the whole, and jumps from the pieces."""
    opening: Any
    """The whole's inverse factor when the window opened."""


@dataclasses.dataclass(frozen=True)
class ProposalFit(Rule):
    """Component 0, the whole, follows the chains' mean and covariance. The others, the pieces, follow bends.

    While the chains explore, the whole forgets quickly, so that scales shrink or grow exponentially. Later
    it averages over more steps, and EM fits the pieces to recent points. Each kind of move gets a share that
    suits its acceptance. The last stretch leaves the mixture alone, for the chains to settle under it.
    """

    def suits(self, chains: Chains) -> bool:
        return super().suits(chains) and "proposal" in chains.tunable.fields

    def init(self, chains: Chains) -> tuple[_Memory, Settings]:
        xp, (count, dimension) = chains.xp, chains.positions.shape
        num_pieces = min(max(_PIECES_BY_DIMENSION // dimension, 1), _MOST_PIECES)
        q = jax.tree.map(xp.asarray, Proposal.standard(dimension, 1 + num_pieces).mixture)
        q = q._replace(means=q.means + chains.positions.mean(0))
        shape = max(_NUM_POINTS // count, 1), min(count, _NUM_POINTS)
        points, moves = xp.zeros((*shape, dimension)), xp.zeros(shape)
        memory = _Memory(
            points, xp.zeros(shape), moves, xp.zeros((), int), xp.zeros((2, 3)), q.inverse_factors[0]
        )
        return memory, {"proposal": Proposal(q, xp.asarray(_JUMPS[0])), "scale": xp.asarray(dimension**-0.5)}

    def update(self, memory: _Memory, chains: Chains) -> tuple[_Memory, Advice]:
        xp, stage, info, q = chains.xp, chains.stage, chains.info, chains.kernel.proposal.mixture
        kinds = xp.stack(
            [~info.jumped, info.jumped & (info.component == 0), info.jumped & (info.component > 0)]
        )
        seen = xp.stack([(kinds * chains.acceptance).sum(1), kinds.sum(1)])
        memory = memory._replace(tallies=memory.tallies * (1 - min(chains.num_chains / 640, 0.5)) + seen)

        with blas().limit(limits=1):  # its threads cost far more than they save on products of this size
            memory, q = when(~stage.final, lambda both: _refitted(*both, chains), (memory, q))
        proposal = _shared_out(q, memory, chains)

        excess = (seen[0, 0] - (chains.tunable.acceptance or 0) * seen[1, 0]) / (seen[1, 0] + 4)
        longest = 2.38 / chains.positions.shape[1] ** 0.5
        scale = xp.clip(chains.step * xp.exp(excess * xp.where(stage.exploring, 2, 0.2)), 1e-20, 2 * longest)

        def closed(_: Any) -> tuple[Any, Any]:
            change = finite(xp, memory.opening @ q.factors[0])
            stretches = xp.log(xp.linalg.svd(change, compute_uv=False))
            return q.inverse_factors[0], abs(stretches).max() > xp.log(xp.where(stage.exploring, *_UNSETTLED))

        opening, repeat = seldom(stage.ends_window, closed, (memory.opening, xp.asarray(False)))
        return memory._replace(opening=opening), Advice({"proposal": proposal, "scale": scale}, repeat)


def _refitted(memory: _Memory, q: Students, chains: Chains) -> tuple[_Memory, Students]:
    xp, (count, dimension), (depth, width) = chains.xp, chains.positions.shape, memory.moves.shape
    shortest = 2 + 4 * dimension**2 / count  # in steps: about what a walk needs to show every direction
    q = _followed(q, chains.positions, 1 / (shortest + memory.count / 4), xp)
    slot, is_second = memory.count // 2 % depth, memory.count % 2
    moved = xp.maximum(chains.info.accepted[:width], is_second * memory.moves[slot])
    memory = memory._replace(
        points=written(memory.points, slot, chains.positions[:width]),
        levels=written(memory.levels, slot, chains.states.logdensity[:width]),
        moves=written(memory.moves, slot, moved * ~chains.stage.exploring),
        count=memory.count + ~chains.stage.exploring,
    )
    q = seldom(memory.count == 1, lambda q: _seeded(q, chains), q)
    is_due = (memory.count > 1) & (memory.count % (2 + dimension // 2) == 0)  # an iteration costs d²
    return memory, seldom(is_due, lambda q: _em(q, memory, xp), q)


def _followed(q: Students, positions: Any, rate: Any, xp: Any) -> Students:
    """In the whole's own coordinates, where no spread of scales can spoil the factorisation."""
    whitened = finite(xp, (positions - q.means[0]) @ q.inverse_factors[0].T).clip(-100, 100)
    covariance = (1 - rate) * xp.eye(whitened.shape[1]) + rate * whitened.T @ whitened / len(whitened)
    change = xp.linalg.cholesky(covariance)
    mean = q.means[0] + rate * q.factors[0] @ whitened.mean(0)
    new = mean, q.factors[0] @ change, xp.tril(xp.linalg.solve(change, q.inverse_factors[0]))
    is_sound = xp.maximum(abs(new[1]).max(), abs(new[2]).max()) < _WIDEST
    whole = (xp.where(is_sound, row, old[0])[None] for row, old in zip(new, q[1:4], strict=True))
    return _joined(Students(q.weights[:1], *whole), _components(q, slice(1, None)), xp)


def _components(q: Students, which: slice) -> Students:
    return Students(*(array[which] for array in q))


def _joined(whole: Students, pieces: Students, xp: Any) -> Students:
    return Students(*map(xp.concatenate, zip(whole, pieces, strict=True)))


def _seeded(q: Students, chains: Chains) -> Students:
    """Each piece starts as the whole, moved to one of the chains."""
    xp, size = chains.xp, len(q.weights)
    means = xp.concatenate([q.means[:1], chains.positions[xp.arange(size - 1) % chains.num_chains]])
    factors, inverses = (xp.tile(matrices[0], (size, 1, 1)) for matrices in q[2:4])
    return Students(xp.ones(size) / size, means, factors, inverses)


def _em(q: Students, memory: _Memory, xp: Any) -> Students:
    """One iteration for the pieces, leaning towards the tails.

    Where q is too thin, chains seldom arrive and then stick, and plain EM would keep it so. So points weigh
    √(π / q), pieces are widened, and their weights are evened out by a square root. A point also weighs
    1 + its mean squared standard score in the whole, since the far ones decide the variances.
    """
    (depth, width), dimension = memory.moves.shape, q.means.shape[1]
    points = memory.points.reshape(-1, dimension)
    is_filled = xp.repeat(xp.arange(depth) < memory.count // 2, width)
    terms = log_terms(xp, q, points)
    shares = xp.exp(terms[1:] - terms[1:].max(0))
    ratios = finite(xp, memory.levels.ravel() - terms.max(0) - xp.log(xp.exp(terms - terms.max(0)).sum(0)))
    ratios = xp.clip(ratios - (ratios * is_filled).sum() / is_filled.sum(), -_MOST_LOG_RATIO, _MOST_LOG_RATIO)
    shares = finite(xp, shares / shares.sum(0)) * is_filled
    num_moves, shares = shares @ memory.moves.ravel(), shares * xp.exp(ratios / 2)
    # A piece that few moves have reached would close in on those points, so it leans on the whole.
    whole, doubt = _components(q, slice(1)), xp.clip((dimension / (num_moves + 1)) ** 2, 1e-5, 1)
    distances = finite(xp, (whole.whitened(points)[0] ** 2).mean(1)).clip(0, _FARTHEST**2)
    pieces = whole.refitted(xp, points, shares * (1 + distances), doubt, _WIDENING)
    weights = (1 - q.weights[0]) * pieces.weights**0.5 / (pieces.weights**0.5).sum()
    return _joined(whole, pieces._replace(weights=weights), xp)


def _shared_out(q: Students, memory: _Memory, chains: Chains) -> Proposal:
    xp, (accepted, trials) = chains.xp, memory.tallies
    _, whole, pieces = (accepted + 0.01) / (trials + 1)
    # In many dimensions the pieces fit noise, and only their acceptance shows it. A high power picks a side.
    weight = xp.where(memory.count > 0, xp.clip(whole**4 / (whole**4 + pieces**4), *_WHOLE), 1)
    rest = (1 - weight) * q.weights[1:] / (q.weights[1:].sum() + 1e-30)
    # An accepted jump goes as far as about 2d of a walk's steps.
    gain = 2 * chains.positions.shape[1] * (weight * whole + (1 - weight) * pieces)
    share = xp.clip(gain / (1 + gain), *_JUMPS)
    return Proposal(q._replace(weights=xp.concatenate([weight[None], rest])), share)
