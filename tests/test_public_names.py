"""
Whatever `public_names.json` lists has to go on working: names, arguments, attributes and flags.

Names and optional parameters may be added. This command lists the new ones, and removes none:

    python -m tests.test_public_names
"""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import io
import json
import pkgutil
import re
import runpy
import sys
from inspect import Parameter
from pathlib import Path
from unittest import mock

import pytest

import gpflow_cox as gc
from tests.io.zoo import BUILDERS

LISTING = Path(__file__).with_name("public_names.json")
PROGRAM = "gpflow-cox"
POSITIONAL = Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD
VARIADIC = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD


def read_listing():
    """Return the entry of each listed name."""
    return json.loads(LISTING.read_text()) if LISTING.exists() else {}


def is_ours(module):
    """Return whether a module's name is one of the package's."""
    return module.split(".")[0] == "gpflow_cox"


def exports(package=gc):
    """Return the value of each name in `__all__`, and in that of the subpackages there."""
    found = {}
    for name in package.__all__:
        value = getattr(package, name)
        found[f"{package.__name__}.{name}"] = value
        if inspect.ismodule(value):
            found |= exports(value)
    return found


@functools.cache
def instance_of(cls):
    """Return a small instance of a model class, and None for any other class."""
    build = BUILDERS.get(cls.__name__)
    return build() if build else None


def home_of(path, value):
    """Return the module of ours that defines a name, or None if that is private or GPflow's."""
    package, name = path.rsplit(".", 1)
    if inspect.isclass(value) or inspect.isroutine(value):
        modules = [value.__module__]
    else:
        # Any other object knows only the module of its class, so look for its assignment.
        inside = [module for module in sys.modules if module.startswith(f"{package}.")]
        modules = [x for x in inside if f"\n{name} = " in inspect.getsource(sys.modules[x])]
    return next((module for module in modules if is_ours(module) and "._" not in module), None)


def parameters_of(function):
    """Return the public parameters as they are written in a `def`, without annotations."""
    parameters = inspect.signature(function).parameters.values()
    bare = [x.replace(annotation=Parameter.empty) for x in parameters if x.name != "self"]
    bare = [x for x in bare if not x.name.startswith("_")]
    words = []
    for parameter in bare:
        has_star = any(word.startswith("*") for word in words)
        if parameter.kind is Parameter.KEYWORD_ONLY and not has_star:
            words.append("*")
        words.append(str(parameter))
    num_positional_only = sum(x.kind is Parameter.POSITIONAL_ONLY for x in bare)
    if num_positional_only:
        words.insert(num_positional_only, "/")
    return words


def constructor_parameters(cls):
    """Return the parameters of a class's constructor, or None if that is not the package's."""
    if fields_of(cls):
        return parameters_of(cls)
    if inspect.isfunction(cls.__init__) and is_ours(cls.__init__.__module__):
        return parameters_of(cls.__init__)
    return None


def fields_of(cls):
    """Return the public fields of a dataclass or a named tuple, and none for any other class."""
    if dataclasses.is_dataclass(cls):
        return [field.name for field in dataclasses.fields(cls) if not field.name.startswith("_")]
    return list(getattr(cls, "_fields", ()))


def bases_of(cls):
    """Return the bases that are public here, or that are GPflow's or Python's."""
    paths = {value: path for path, value in exports().items() if inspect.isclass(value)}
    found = []
    for base in cls.__mro__[1:-1]:
        if base in paths:
            found.append(paths[base])
        elif base.__module__.split(".")[0] in ("gpflow", "builtins"):
            found.append(f"{base.__module__}.{base.__name__}")
    return found


def describe_export(path, value):
    """Return the entry of a name in `__all__`."""
    entry = {}
    if not inspect.ismodule(value) and home_of(path, value):
        entry["module"] = home_of(path, value)
    if inspect.isroutine(value):
        entry["parameters"] = parameters_of(value)
    if inspect.isclass(value):
        details = {"bases": bases_of(value), "fields": fields_of(value)}
        entry |= {key: names for key, names in details.items() if names}
        if constructor_parameters(value) is not None:
            entry["parameters"] = constructor_parameters(value)
    return entry


def describe_member(cls, name):
    """Return the entry of a method, a property or an attribute."""
    member = inspect.getattr_static(cls, name, None)
    if isinstance(member, classmethod | staticmethod):
        return {"member": "classmethod", "parameters": parameters_of(getattr(cls, name))}
    if callable(member):
        return {"member": "method", "parameters": parameters_of(member)}
    return {"member": "attribute"}


def members_of(cls):
    """Return the public members that the package defines, and the attributes of a model."""
    names = {name for base in cls.__mro__ if is_ours(base.__module__) for name in vars(base)}
    if instance_of(cls) is not None:
        names |= set(vars(instance_of(cls)))
    return sorted(name for name in names - set(fields_of(cls)) if not name.startswith("_"))


@functools.cache
def help_of(*command):
    """Return what the program prints when it is asked for help."""
    printed = io.StringIO()
    with (
        mock.patch.object(sys, "argv", [PROGRAM, *command, "--help"]),
        mock.patch.dict("os.environ", COLUMNS="500", NO_COLOR="1"),
        contextlib.redirect_stdout(printed),
        contextlib.suppress(SystemExit),
    ):
        runpy.run_module("gpflow_cox", run_name="__main__")
    return printed.getvalue()


def describe_flags(*command):
    """Return the entry of each flag of a command: how many values it takes, and which."""
    found = {}
    for line in re.findall(r"^  (-.*)", help_of(*command), re.MULTILINE):
        usage = line.split("  ")[0]
        for spelling in usage.split(", "):
            flag, *values = spelling.split()
            entry = {"values": "many" if "..." in spelling else len(values)}
            if values and values[0].startswith("{"):
                entry["choices"] = values[0].strip("{}").split(",")
            found[" ".join([PROGRAM, *command, flag])] = entry
    return found


@functools.cache
def describe_program():
    """Return the entries of the commands and their flags."""
    found = describe_flags()
    commands = re.search(r"\{(.*?)\}", help_of())[1].split(",")
    for command in commands:
        text = help_of(command)
        positional = text.split("positional arguments:")[1].split("\n\n")[0]
        found[f"{PROGRAM} {command}"] = {
            "arguments": re.findall(r"^  (\w+)", positional, re.MULTILINE),
            "choices": [name for name in gc.models.__all__ if re.search(rf"\b{name}\b", text)],
        }
        found |= describe_flags(command)
    return found


def describe_everything():
    """Return the entry of each name that is public now."""
    found = dict(describe_program())
    described = {}
    for path, value in exports().items():
        if id(value) in described:
            found[path] = {"same_as": described[id(value)]}
            continue
        described[id(value)] = path
        found[path] = describe_export(path, value)
        if inspect.isclass(value):
            found |= {f"{path}.{name}": describe_member(value, name) for name in members_of(value)}
    return found


def parsed(words):
    """Return the parameters that `parameters_of` wrote. Each default is the text of its value."""
    kind = Parameter.POSITIONAL_ONLY if "/" in words else Parameter.POSITIONAL_OR_KEYWORD
    parameters = []
    for word in words:
        name, _, default = word.partition("=")
        if word == "/":
            kind = Parameter.POSITIONAL_OR_KEYWORD
        elif word.startswith("**"):
            parameters.append(Parameter(word[2:], Parameter.VAR_KEYWORD))
        elif word.startswith("*"):
            kind = Parameter.KEYWORD_ONLY
            if word != "*":
                parameters.append(Parameter(word[1:], Parameter.VAR_POSITIONAL))
        else:
            parameters.append(Parameter(name, kind, default=default or Parameter.empty))
    return parameters


def broken_calls(old_words, new_words):
    """Yield each way in which a call that suits the old parameters fails or changes."""
    old = parsed(old_words)
    new = parsed(new_words)
    remaining = {x.name: x for x in new if x.kind not in VARIADIC}
    for position, before in enumerate(old):
        if before.kind in VARIADIC:
            if before.kind not in [x.kind for x in new]:
                yield f"{before} is gone"
            continue
        now = remaining.pop(before.name, None)
        if now is None:
            yield f"`{before.name}` is gone"
            continue
        if now.kind not in (before.kind, Parameter.POSITIONAL_OR_KEYWORD):
            yield f"`{before.name}` is now {now.kind.description}"
        elif before.kind in POSITIONAL and new.index(now) != position:
            yield f"`{before.name}` has moved"
        if before.default not in (Parameter.empty, now.default):
            yield f"`{before.name}` no longer has the default {before.default}"
    for name, added in remaining.items():
        if added.default is Parameter.empty:
            yield f"the new `{name}` has no default"


def resolve(path):
    """Return what a dotted name stands for, or None if it cannot be imported."""
    module, name = path.rsplit(".", 1)
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


def faults_of_flag(path, entry):
    """Yield each way in which a command or a flag no longer keeps to its entry."""
    now = describe_program().get(path)
    if now is None:
        yield "it is gone"
        return
    if now.get("values") not in (entry.get("values"), "many" if entry.get("values") else 0):
        yield "it takes another number of values"
    if len(now.get("arguments", ())) < len(entry.get("arguments", ())):
        yield "it takes fewer arguments"
    for choice in entry.get("choices", ()):
        if choice not in now.get("choices", ()):
            yield f"the choice {choice} is gone"


def faults_of_member(path, entry):
    """Yield each way in which a member no longer keeps to its entry. Any base may define it."""
    owner, name = path.rsplit(".", 1)
    cls = resolve(owner)
    if cls is None:
        yield "its class is gone"
        return
    instance = instance_of(cls)
    is_of_instance = instance is not None and name in vars(instance)
    if not (hasattr(cls, name) or is_of_instance or name in fields_of(cls)):
        yield "it is gone"
        return
    now = describe_member(cls, name)
    if now["member"] != entry["member"]:
        yield f"it is no longer a {entry['member']}"
    elif "parameters" in entry:
        yield from broken_calls(entry["parameters"], now["parameters"])


def faults_of_export(path, entry):
    """Yield each way in which a name of `__all__` no longer keeps to its entry."""
    value = exports().get(path)
    if value is None:
        yield "it is not in `__all__`"
        return
    name = path.rsplit(".", 1)[1]
    if "same_as" in entry and resolve(entry["same_as"]) is not value:
        yield f"it is no longer {entry['same_as']}"
    if "module" in entry and resolve(f"{entry['module']}.{name}") is not value:
        yield f"it cannot be imported from {entry['module']}"
    for base in entry.get("bases", ()):
        if not issubclass(value, pkgutil.resolve_name(base)):
            yield f"it is no longer a subclass of {base}"
    if "fields" in entry:
        # A further field of a tuple would break the programs that unpack it.
        fields = fields_of(value)
        kept = fields if issubclass(value, tuple) else fields[: len(entry["fields"])]
        if kept != entry["fields"]:
            yield f"its fields are now {fields}"
    if "parameters" in entry:
        now = describe_export(path, value).get("parameters", [])
        yield from broken_calls(entry["parameters"], now)


def faults_of(path, entry):
    """Return a sentence for each way in which a name no longer keeps to its entry."""
    if path.startswith(PROGRAM):
        faults = faults_of_flag(path, entry)
    elif "member" in entry:
        faults = faults_of_member(path, entry)
    else:
        faults = faults_of_export(path, entry)
    return [f"{path}: {fault}." for fault in faults]


def test_every_listed_name_still_works_as_it_did():
    listing = read_listing()
    assert listing
    faults = [fault for path, entry in listing.items() for fault in faults_of(path, entry)]
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize(
    ("new", "is_compatible"),
    [
        ("a b=1 * c=2 **rest", True),
        ("a=0 b=1 d=3 * e=4 c=2 **others", True),
        ("a b=1 c=2 **rest", True),
        ("x b=1 * c=2 **rest", False),
        ("a d=3 b=1 * c=2 **rest", False),
        ("a b=5 * c=2 **rest", False),
        ("a b * c=2 **rest", False),
        ("a * b=1 c=2 **rest", False),
        ("a / b=1 * c=2 **rest", False),
        ("a b=1 * c=2 d **rest", False),
        ("a b=1 * c=2", False),
    ],
)
def test_only_changes_that_break_a_call_are_faults(new, is_compatible):
    faults = list(broken_calls(["a", "b=1", "*", "c=2", "**rest"], new.split()))
    assert (not faults) == is_compatible


def extended(old, new):
    """Return an entry with what has been added to it. Its module stays the first one."""
    entry = new | old
    for key in {"parameters", "fields", "arguments", "values"} & set(new):
        entry[key] = new[key]
    for key in {"bases", "choices"} & set(new) & set(old):
        entry[key] = list(dict.fromkeys(old[key] + new[key]))
    return entry


def add_new_names():
    """Add what is new to the listing. An entry that is no longer kept stays, to fail the test."""
    listing = read_listing()
    for path, entry in describe_everything().items():
        if path not in listing:
            listing[path] = entry
        elif "same_as" not in listing[path] and not faults_of(path, listing[path]):
            listing[path] = extended(listing[path], entry)
    lines = [f"{json.dumps(path)}: {json.dumps(listing[path])}" for path in sorted(listing)]
    LISTING.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    add_new_names()
