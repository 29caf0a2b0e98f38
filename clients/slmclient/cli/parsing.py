"""Two things that Click's parser cannot do: shared options anywhere, and optional values."""

from typing import Any

from typer.core import TyperGroup

_OPTIONAL_Z, _OPTIONAL_Y = "--offset-um", "--spacing-um"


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
            name, attached, value = word.partition("=")
            own = {} if command is self else _value_counts(command)
            count = own.get(name, shared.get(name, 0))
            if name == _OPTIONAL_Z and count == 3:
                rest = _with_z(rest, 2 - len(attached))
            if name == _OPTIONAL_Y and count == 2:
                rest = _with_y(rest, value if attached else None)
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


def _with_y(words: list[str], attached_x: str | None) -> list[str]:
    """Repeat the spacing along x, unless another number follows it."""
    given = words[:1] if attached_x is None else []
    try:
        float(words[len(given)])
    except (IndexError, ValueError):
        return [*given, *words] if attached_x is None else [attached_x, *words]
    return words


def _with_z(words: list[str], given: int) -> list[str]:
    if len(words) >= given and (len(words) == given or words[given].startswith("--")):
        return [*words[:given], "0", *words[given:]]
    return words
