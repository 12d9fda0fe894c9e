"""A horizon's profiles, once they have been read, and the limits on its size."""

from dataclasses import dataclass, field

# Three weeks of quarter-hours, or one of five minutes.
MOST_STEPS = 2016
# Steps times nodes and dispatched phases. Each is a row of the result, whose file then nears a gigabyte.
MOST_ROWS = 2_000_000


@dataclass(frozen=True)
class Profiles:
    """A row for each step, in order. A value that a row lacks stays as the study has it."""

    rows: tuple[dict[str, float], ...]
    times: tuple[str, ...] = ()  # as the file writes them, if it has timestamps
    header: str = field(default="profiles", compare=False)  # the places that a message names
    places: tuple[str, ...] = field(default=(), compare=False)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for row in self.rows for column in row))
