"""The public interface as lines of text. At a release, they are kept in `tests/interfaces/`:

python -m tests.interface > tests/interfaces/VERSION.txt
"""

import inspect
from dataclasses import fields, is_dataclass

from typer.main import get_command

import nrf
from nrf.cli.commands import app


def parameters(name, function):
    """Yield each way to pass an argument, and which ones may be left out."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {each.name} at {place}"
        if each.kind in (each.KEYWORD_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"{name} takes {each.name}"
        if each.default is not each.empty:
            yield f"{name} can do without {each.name}"
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            yield f"{name} takes {'**' if each.kind == each.VAR_KEYWORD else '*'}"


def lines_of(name, thing):
    yield name
    if inspect.ismodule(thing):
        for each in thing.__all__:
            yield from lines_of(f"{name}.{each}", getattr(thing, each))
    elif inspect.isfunction(thing):
        yield from parameters(name, thing)
    elif is_dataclass(thing):
        yield from (f"{name}.{each.name}" for each in fields(thing) if each.name[0] != "_")


def interface():
    lines = list(lines_of("nrf", nrf))
    for name, command in get_command(app).commands.items():
        flags = (flag for each in command.params for flag in (*each.opts, *each.secondary_opts))
        lines += [f"nrf {name}", *(f"nrf {name} {flag}" for flag in flags if flag[0] == "-")]
    return lines


if __name__ == "__main__":
    print(*interface(), sep="\n")
