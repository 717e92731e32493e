"""What is run: tasks that are pure functions of a job and an argument."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

Output = TypeVar("Output")
Task = Callable[[Any, Any], Output]


class JobLike(Protocol):
    """What all of one call's tasks share. It is sent to each worker once."""

    @property
    def n(self) -> int: ...

    @property
    def signature(self) -> str:
        """Equal for jobs whose tasks give equal results."""
