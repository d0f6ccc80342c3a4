"""An argument parser whose errors are short, and say what was probably meant."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from typing import Any, NoReturn


class Parser(ArgumentParser):
    def parse_known_args(  # type: ignore[override]
        self, args: Sequence[str] | None = None, namespace: Any = None
    ) -> tuple[Namespace, list[str]]:
        """A command's own parser refuses what it does not know, since it has the flags to offer."""
        words = list(sys.argv[1:] if args is None else args)
        commands = [name for a in self._actions if a.nargs == "A..." for name in a.choices or ()]
        if commands:
            if words and words[0] not in commands and not words[0].startswith("-"):
                known = f"the commands are {', '.join(commands)}"
                self.error(f"unknown command {words[0]!r}; {_guess(words[0], commands) or known}")
            return super().parse_known_args(words, namespace)
        flags = [flag for action in self._actions for flag in action.option_strings]
        for word in words[: words.index("--") if "--" in words else None]:
            flag = word.partition("=")[0]
            if flag.startswith("--") and flag not in flags and " " not in flag:
                guess = _guess(flag, flags)
                self.error(f"unrecognized flag {flag}" + (f"; {guess}" if guess else ""))
        return super().parse_known_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}\nSee `{self.prog} --help`.\n")


def _guess(word: str, known: Iterable[str]) -> str | None:
    bare = {name.lstrip("-"): name for name in known}
    typed = word.lstrip("-").lower()
    near = [name for name in bare if len(typed) > 2 and name.startswith(typed)]
    near = near or get_close_matches(typed, bare, n=1, cutoff=0.7)
    return f"did you mean {' or '.join(bare[name] for name in near[:3])}?" if near else None
