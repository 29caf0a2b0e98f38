"""Two things that Click's parser cannot do: shared options anywhere, and an optional value."""

from typing import Any

from typer.core import TyperGroup

_OPTIONAL_Z = "--offset-um"


class Commands(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Move the group's options in front of the command, unless the command has its own."""
        shared = _value_counts(self)
        command: Any = self
        front: list[str] = []
        back: list[str] = []
        rest = list(args)
        while rest and rest[0] != "--":
            word = rest.pop(0)
            name, attached, _ = word.partition("=")
            own = {} if command is self else _value_counts(command)
            count = own.get(name, shared.get(name, 0))
            if name == _OPTIONAL_Z and count == 3:
                rest = _with_z(rest, 2 - len(attached))
            count = max(count - len(attached), 0)
            is_shared = name in shared and name not in own
            (front if is_shared else back).extend([word, *rest[:count]])
            if is_shared and len(rest) < count:
                ctx.fail(f"Option '{name}' requires an argument.")
            del rest[:count]
            command = getattr(command, "commands", {}).get(word, command)
        return super().parse_args(ctx, [*front, *back, *rest])


def _value_counts(command: Any) -> dict[str, int]:
    return {
        name: 0 if option.is_flag else option.nargs
        for option in command.params
        for name in option.opts
        if name.startswith("--")
    }


def _with_z(words: list[str], given: int) -> list[str]:
    if len(words) >= given and (len(words) == given or words[given].startswith("--")):
        return [*words[:given], "0", *words[given:]]
    return words
