"""A script that prints the public surface of whichever dmfm is on the path, as JSON."""

import argparse
import inspect
import json

from dmfm.flows import run_study

import dmfm
from dmfm.cli.parser import build_parser
from dmfm.study.keys import Section


def arguments(function):
    """Each argument as it would be written in a signature, without its annotation."""
    found = inspect.signature(function).parameters.values()
    return [
        ("*" if each.kind == each.KEYWORD_ONLY else "")
        + each.name
        + ("" if each.default is each.empty else "=")
        for each in found
    ]


def members(owner):
    kind = owner if inspect.isclass(owner) else type(owner)
    names = sorted(
        name for name in {*dir(kind), *getattr(kind, "__dataclass_fields__", ())} if name[0] != "_"
    )
    routines = [
        name
        for name in names
        if inspect.isfunction(found := getattr(kind, name, None)) or inspect.ismethod(found)
    ]
    return {name: arguments(getattr(kind, name)) if name in routines else [] for name in names}


def public_surface():
    """Each name, with its arguments if it takes any."""
    surface = {"flows.run_study": arguments(run_study.fn)}
    owners = {name: getattr(dmfm, name) for name in dmfm.__all__}
    panel = dmfm.Panel.from_array([[[1]]])
    owners |= {"Panel.calendar": panel.calendar, "Panel.provenance": panel.provenance}
    for name, owner in owners.items():
        takes_arguments = inspect.isfunction(owner) or (
            inspect.isclass(owner) and hasattr(owner, "__dataclass_fields__")
        )
        surface[name] = arguments(owner) if takes_arguments else []
        if not inspect.isfunction(owner):
            surface |= {f"{name}.{member}": taken for member, taken in members(owner).items()}
    (commands,) = (
        action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction)
    )
    for command, parser in commands.choices.items():
        surface |= {f"dmfm {command} {flag}": [] for flag in parser._option_string_actions}
    for section in Section.__subclasses__():
        surface |= {f"{section.__name__} key {key}": [] for key in section.model_fields}
    return surface


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(taken)}" for name, taken in public_surface().items()]
    print("{\n" + ",\n".join(lines) + "\n}")
