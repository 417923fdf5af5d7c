"""The ways in which a coupling fails."""


class NotMetError(RuntimeError):
    """Chains were still apart at their bound, so there is no exact answer to return."""


class MonotonicityError(ValueError):
    """An update that should keep the order of states was seen to break it."""
