"""Types that every layer shares."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

# What a stored attribute or a message may hold. Whatever is read as this is narrowed before use.
Json: TypeAlias = "bool | int | float | str | Sequence[Json] | Mapping[str, Json] | None"
