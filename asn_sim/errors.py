"""The errors that users see as a message, never as a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Bad input, found before any work. Each problem gives a place, a cause and a way out."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = tuple(dict.fromkeys(problems))

    def __str__(self) -> str:
        return "\n".join(self.problems)


class RunError(RuntimeError):
    """The run cannot go on, for a cause outside the scenario, such as a full disk."""


class Unscorable(ValueError):
    """The metric has no value for these signals. The message says why."""


class TooLittleSpeech(Unscorable):
    """The clean signal holds less speech than the metric needs."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Name the known word that is nearest to a mistyped one, or else all of them."""
    names = sorted(known)
    by_lower_case = {name.lower(): name for name in names}
    if nearest := get_close_matches(word.lower(), by_lower_case, n=1, cutoff=0.5):
        return f"did you mean '{by_lower_case[nearest[0]]}'?"
    if not names:
        return "there are none"
    return "choose from " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
