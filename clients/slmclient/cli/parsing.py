"""Two things that Click's parser cannot do: shared options anywhere, and optional values."""

from typing import Any

from typer.core import TyperGroup

from slmclient.cli.session import warn

_OPTIONAL_Z, _OPTIONAL_Y, _MANY_Z = "--offset-um", "--spacing-um", "--planes-um"
_GRID = "grid"
_ONE_ROW = (["--lattice", "chain"], ["--lattice", "ring"])


class Commands(TyperGroup):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Move the group's options in front of the command, unless the command has its own."""
        shared = _value_counts(self)
        command: Any = self
        front: list[str] = []
        back: list[list[str]] = []  # each is a word, with its values if it is an option
        rest = list(args)
        while rest and rest[0] != "--":
            word = rest.pop(0)
            name, attached, value = word.partition("=")
            own = {} if command is self else _value_counts(command)
            count = own.get(name, shared.get(name, 0))
            if attached and count:
                word, rest = name, [value, *rest]
            if name == _OPTIONAL_Z and count == 3:
                rest = _with_z(rest)
            if name == _OPTIONAL_Y and count == 2 and not _is_number(rest[1:2]):
                count = 1
            if name == _MANY_Z and count == 1 and _is_number(rest[1:2]):
                rest.insert(1, name)
            values, rest = rest[:count], rest[count:]
            if name not in shared or name in own:
                back.append([word, *values])
            elif len(values) == count:
                front += [word, *values]
            else:
                ctx.fail(f"Option '{name}' requires an argument.")
            command = getattr(command, "commands", {}).get(word, command)
        if command.name == _GRID:
            back = _counts_before_y(back, len(rest[1:]))
        words = [word for each in back for word in _with_y(each)]
        return super().parse_args(ctx, [*front, *words, *rest])


def _value_counts(command: Any) -> dict[str, int]:
    return {
        name: 0 if option.is_flag else option.nargs
        for option in command.params
        for name in option.opts
        if name.startswith("--")
    }


def _is_number(words: list[str], kind: type = float) -> bool:
    """Tell whether there is a first word, and it is a number of this kind."""
    try:
        kind(words[0])
    except (IndexError, ValueError):
        return False
    return True


def _counts_before_y(options: list[list[str]], counts_after: int) -> list[list[str]]:
    """Take a whole number after the spacing as a count of `grid`, while that lacks one.

    Options may stand anywhere, so `grid 6 --spacing-um 5 4` has 6 columns and 4 rows. A chain or
    a ring needs only one count.
    """
    needed = 1 if any(each in _ONE_ROW for each in options) else 2
    counts = counts_after + sum(_is_number(each) for each in options)
    parted = []
    for each in options:
        could_be_count = _is_number(each[2:], int) and int(each[2]) > 0
        if each[0] == _OPTIONAL_Y and could_be_count and counts < needed:
            name, x, count = each
            if counts:
                warn(
                    f"the {count} after {name} {x} is read as a count of sites; for a spacing "
                    f"along y, give both COLUMNS and ROWS, or write {count}.0"
                )
            parted += [[name, x], [count]]
            counts += 1
        else:
            parted.append(each)
    return parted


def _with_y(words: list[str]) -> list[str]:
    """Repeat a spacing that stands alone."""
    return [*words, words[1]] if words[0] == _OPTIONAL_Y and len(words) == 2 else words


def _with_z(words: list[str]) -> list[str]:
    if len(words) == 2 or (len(words) > 2 and words[2].startswith("--")):
        return [*words[:2], "0", *words[2:]]
    return words
