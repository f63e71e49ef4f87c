"""Messages for names that do not exist."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

# A message or a summary lists at most this many names.
MAX_LISTED = 30


class UnknownNameError(ValueError, KeyError):
    """A misspelt name is a mistake in the call, and also a failed look-up."""

    def __str__(self) -> str:
        return str(self.args[0])


def listed(names: Iterable[Any]) -> str:
    texts = [str(name) for name in names]
    return ", ".join(texts[:MAX_LISTED]) + " and others" * (len(texts) > MAX_LISTED)


def nearest(name: Any, known: Iterable[Any]) -> Any:
    """The known name that is spelt most like this one, or None if none comes close."""
    folded = {str(key).strip().casefold(): key for key in known}
    matches = get_close_matches(str(name).strip().casefold(), folded, n=1, cutoff=0.5)
    return folded[matches[0]] if matches else None


def unknown(name: Any, known: Iterable[Any], what: str) -> UnknownNameError:
    """The error for a name that is not `what`, such as "a parameter"."""
    known = list(known)
    guess = nearest(name, known)
    hint = f"There are only: {listed(known) or 'none'}." if guess is None else f"Did you mean {guess!r}?"
    return UnknownNameError(f"{name!r} is not {what}. {hint}")


@contextmanager
def suggesting(known: Iterable[Any], what: str, only_if_close: bool = False) -> Iterator[None]:
    """Give the nearest name when one of the user's functions fails to look one up."""
    try:
        yield
    except KeyError as error:
        if isinstance(error, UnknownNameError) or not error.args or not isinstance(error.args[0], str):
            raise
        others = [name for name in known if name != error.args[0]]
        if only_if_close and nearest(error.args[0], others) is None:
            raise
        raise unknown(error.args[0], others, what) from error


def distinct(texts: Iterable[str]) -> list[str]:
    """The texts, with a number after any that repeats an earlier one."""
    seen: Counter[str] = Counter()
    return [text if (seen.update([text]), seen[text])[1] == 1 else f"{text} ({seen[text]})" for text in texts]
