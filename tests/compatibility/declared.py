"""The public names that can be read from the code, as one line for each promise."""

import hashlib
import inspect
import json
import re
from pathlib import Path

import typer.main
from msgspec import NODEFAULT
from msgspec import inspect as types

from apnactl import api
from apnactl.ap.config import ApConfig
from apnactl.cli.main import app
from apnactl.host.config import HostConfig
from apnactl.isp.config import AsConfig
from apnactl.lab import topology
from apnactl.policy import Policy
from apnactl.router import layout
from apnactl.runtime.shipped import shipped
from tests.support import reference

FILES = {"as": AsConfig, "host": HostConfig, "ap": ApConfig, "policy": Policy}
FILES["topology"] = topology.Topology


def lines():
    for path, command in [("apnactl", typer.main.get_command(app)), *reference.commands()]:
        yield from command_lines(f"command {path}", command)
    for name, kind in FILES.items():
        yield from key_lines(f"key {name} ", types.type_info(kind))
    for name in api.__all__:
        yield from python_lines(f"python apnactl.api.{name}", getattr(api, name))
    source = "".join(path.read_text() for path in shipped("apnactl").rglob("*.py"))
    yield from (f"variable {name}" for name in re.findall(r'"(APNACTL_\w+)"', source))
    yield from (f"topology {it.stem}" for it in shipped("apnactl").glob("lab/topologies/*.toml"))
    # The counters outlive an upgrade, and are found by these numbers.
    yield from (f"verdict {name} is {number}" for number, name in enumerate(layout.verdicts()))
    vectors = json.loads((Path(__file__).parent.parent / "vectors/wire.json").read_text())
    for group, named in vectors.items():
        for name, value in named.items():
            digest = hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]
            yield f"wire {group}.{name} hashes to {digest}"


def command_lines(head, command):
    """What is required is one line, since to require more is a break too."""
    required, arguments = [], 0
    for it in command.params:
        is_option = it.param_type_name == "option"
        arguments += not is_option
        names = it.opts if is_option else [f"argument {arguments}"]
        required += names[:1] * it.required
        for name in names:
            yield (
                f"{head} {name}: {'flag' if it.is_flag else 'value'}"
                if is_option
                else f"{head} {name}"
            )
            yield from [f"{head} {name} repeats"] * (it.multiple or it.nargs < 0)
            yield from (f"{head} {name} takes {choice}" for choice in reference.choices_of(it))
            if it.default not in (None, False, ()):
                yield f"{head} {name} defaults to {it.default}"
    yield f"{head} needs {', '.join(required) or 'nothing'}"


def key_lines(head, kind):
    match kind:
        case types.StructType():
            yield from table_lines(head, kind)
        case types.UnionType():
            for each in kind.types:
                yield from key_lines(head, each)
        case types.DictType():
            yield from key_lines(f"{head}NAME.", kind.value_type)
        case types.CollectionType():
            yield from key_lines(f"{head[:-1]}[].", kind.item_type)
        case types.LiteralType():
            yield from (f"{head[:-1]} takes {value}" for value in kind.values)
        case types.CustomType():
            yield f"{head[:-1]}: str"
        case types.IntType() | types.FloatType() | types.StrType() | types.BoolType():
            yield f"{head[:-1]}: {type(kind).__name__.removesuffix('Type').lower()}"
        case _:
            assert isinstance(kind, types.NoneType), kind


def table_lines(head, kind):
    required = [it.encode_name for it in kind.fields if it.required]
    yield f"{head.rstrip('. ')} needs {', '.join(required) or 'nothing'}"
    for field in kind.fields:
        key = head + field.encode_name
        yield from key_lines(f"{key}.", field.type)
        has_default = field.default not in (NODEFAULT, None) and not is_table(field.default)
        if has_default and field.name != "trust_anchors":  # which follow the root zone's keys
            yield f"{key} defaults to {json.dumps(field.default, default=str)}"


def is_table(value):
    return hasattr(value, "__struct_fields__")


def python_lines(head, value):
    if inspect.isclass(value):
        yield f"{head}: class"
        yield from (f"{head} is an {it.__name__}" for it in value.__mro__ if it is Exception)
        assigned = re.findall(r"self\.([a-z]\w*) =", inspect.getsource(value.__init__))
        yield from (f"{head}.{name}: attribute" for name in assigned)
        for name, member in vars(value).items():
            if not name.startswith("_") or name in ("__aenter__", "__aexit__"):
                yield from python_lines(f"{head}.{name}", member)
        return
    yield f"{head}: {'coroutine' if inspect.iscoroutinefunction(value) else 'function'}"
    parameters = [it for it in inspect.signature(value).parameters.values() if it.name != "self"]
    parameters = [it for it in parameters if it.kind is not it.VAR_POSITIONAL]
    required = [it.name for it in parameters if it.default is it.empty]
    yield f"{head} needs {', '.join(required) or 'nothing'}"
    for number, it in enumerate(parameters, 1):
        yield f"{head} takes {it.name}" + f" as argument {number}" * (
            it.kind is not it.KEYWORD_ONLY
        )
        if it.default is not it.empty:
            yield f"{head} {it.name} defaults to {it.default!r}"
