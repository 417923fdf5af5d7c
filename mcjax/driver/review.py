"""The hook by which a kernel judges a finished run for itself."""

from mcjax.core.kernel import Kernel, nested
from mcjax.diagnostics.health import Symptom
from mcjax.driver.result import Result


class Reviewer(Kernel):
    """A kernel that can fail in a way that no single step shows."""

    def _review(self, result: Result) -> list[Symptom]:
        """What is wrong with a run of this kernel, or of one that holds it."""
        raise NotImplementedError


def reviewed(result: Result) -> list[Symptom]:
    """The findings of the outermost reviewer."""
    reviewer = next((part for part in nested(result.kernel) if isinstance(part, Reviewer)), None)
    return [] if reviewer is None else reviewer._review(result)
