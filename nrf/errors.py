"""The failures that nrf explains to its user instead of showing a traceback."""

INTERRUPTED = "error: interrupted. What had finished is saved; repeat the command to go on."


class NrfError(Exception):
    """One or more problems, each a sentence that gives the cause and the fix."""

    exit_code = 1

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class SpecError(NrfError):
    """Bad input: a spec, an option or a path."""

    exit_code = 2


class RunError(NrfError):
    """A run that failed, or that is not complete enough for what was asked."""
