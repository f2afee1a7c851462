"""The state that the parts of the generator share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from random import Random
from typing import TypeVar

from ..rig import Rig

T = TypeVar("T")


@dataclass
class Draft:
    rig: Rig
    random: Random
    is_hard: bool
    """Whether to use what the import may report with exit 3. Few drafts do, since only their guards get compared."""
    paths: list[str] = field(default_factory=lambda: ["/"])

    def chance(self, share: float) -> bool:
        return self.random.random() < share

    def pick(self, usual: Sequence[T], hard: Sequence[T] = ()) -> T:
        return self.random.choice([*usual, *hard] if self.is_hard else usual)

    def some(self, usual: Sequence[T], most: int, hard: Sequence[T] = ()) -> list[T]:
        """At least one of the choices, and none twice."""
        choices = [*usual, *hard] if self.is_hard else usual
        return self.random.sample(choices, self.random.randint(1, most))
