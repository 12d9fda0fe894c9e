"""The errors that users are meant to see."""


class InputError(ValueError):
    """Something that the user gave is wrong. Each of `faults` names the file, the place and the cause."""

    def __init__(self, *faults: str) -> None:
        super().__init__(*faults)
        self.faults = faults

    def __str__(self) -> str:
        return "\n".join(self.faults)


class TooLargeError(InputError):
    """The method refuses this case for its size, though it may take another of the same feeder."""
