"""How long work reports its progress, to whoever shows it."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

Progress = Callable[[str, int], AbstractContextManager[Callable[[], None]]]


@contextmanager
def no_progress(description: str, total: int) -> Iterator[Callable[[], None]]:
    """Shows nothing."""
    yield lambda: None
