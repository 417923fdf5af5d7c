"""What a check hands back."""

from dataclasses import dataclass

from mcjax.core.display import html_text

NEVER_MOVES = (
    "The kernel never moved. Standing still keeps every distribution, so it proves nothing. "
    "Look for a step size that is far too large, or an acceptance ratio that is NaN."
)


@dataclass(frozen=True, repr=False)
class Report:
    """The outcome of a check. It is true if the check passed, so `assert report` shows what failed.

    Attributes:
        check: the name of the check.
        failures: a sentence for each fault, the clearest first.
        notes: what is worth knowing, but is no fault.
        p_value: of a statistical check. For a right kernel, P(p_value ≤ α) ≤ α at every sample size.
        false_alarm_rate: the p-value at or below which a statistical check fails.

    >>> Report("check_kernel", failures=("The kernel never moved.",))
    check_kernel FAILED
      - The kernel never moved.
    """

    check: str
    failures: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    p_value: float | None = None
    false_alarm_rate: float | None = None

    @property
    def passed(self) -> bool:
        """Whether there are no failures."""
        return not self.failures

    def _repr_html_(self) -> str:
        return html_text(repr(self))

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        heading = f"{self.check} {'passed' if self.passed else 'FAILED'}"
        if self.p_value is not None:
            heading += f" (p = {self.p_value:.2g}; false alarms at most {self.false_alarm_rate:g})"
        lines = [f"  - {text}" for text in self.failures] + [f"  note: {text}" for text in self.notes]
        return "\n".join([heading, *lines])
