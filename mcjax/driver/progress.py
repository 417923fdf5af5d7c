"""A progress bar, advanced by the host between compiled blocks."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()


@contextmanager
def progress_bar(show: bool | None, label: str, total: int, done: int = 0) -> Iterator[Callable[..., None]]:
    """Gives a function of the steps done, and of any new total. None shows it in terminals and notebooks."""
    if not (_is_watched() if show is None else show):
        yield lambda *counts: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # without ipywidgets, tqdm complains and then draws a good text bar
        from tqdm.auto import tqdm
    with tqdm(total=total, initial=done, desc=label, unit="step") as bar:

        def advance(step: int, total: int = total) -> None:
            bar.total = total
            bar.update(step - bar.n)

        yield advance
