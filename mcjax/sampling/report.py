"""What `sample` says of a run that went wrong."""

from mcjax.adaptation.trajectory import MOST_LEAPFROG
from mcjax.adaptation.warmup import UNSETTLED
from mcjax.core import checks
from mcjax.core.pytree import named_leaves
from mcjax.diagnostics.health import convergence_problems
from mcjax.driver.result import Result
from mcjax.driver.trouble import streaming_messages, trouble_messages


def report(result: Result) -> None:
    floats = {name: leaf for name, leaf in named_leaves(result.draws).items() if leaf.dtype.kind == "f"}
    problems = convergence_problems(floats) if floats else streaming_messages(result)
    if getattr(result.kernel, "num_leapfrog", 0) >= MOST_LEAPFROG:
        problems.append(
            f"Trajectories reached their limit: {MOST_LEAPFROG} steps of {result.kernel.step_size:.1e}. "
            "Reparameterise, or look for jumps in the density: a discrete variable needs mcjax.FiniteGibbs, "
            "and JAX gives an index out of range (1-based groups) a wrong gradient."
        )
    if problems and not result.warmup.settled:
        problems.append(UNSETTLED.format(result.warmup.num_steps, "num_warmup"))
    for message in trouble_messages(result) + problems:
        checks.warn(message)
