"""A short name for a builder or a value, the same in every process, that changes when its meaning does."""

from __future__ import annotations

import dataclasses
import dis
import hashlib
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from numbers import Real
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import sympy

from dto.executors import is_user_module

_MUTATORS = frozenset({"append", "add", "extend", "update", "setdefault", "pop", "insert", "clear", "remove"})


def fingerprint(thing: Any) -> str:
    """A function counts with its code, its defaults, and the user's functions and values that it refers to.

    Its comments, its place and its file's name do not count. Nor does the content of files that it reads.
    """
    digest = hashlib.sha256()
    for token in _tokens(thing, {}):
        digest.update(f"{token}\0".encode())
    return digest.hexdigest()[:14]


def _tokens(thing: Any, inside: dict[int, Any]) -> Iterator[str]:
    if thing is None or isinstance(thing, bool | str | bytes | complex | PurePath | range | sympy.Basic):
        yield repr(thing)
    elif isinstance(thing, Real):
        yield repr(float(thing))  # 1 and 1.0 are one case
    elif isinstance(thing, np.ndarray) and thing.dtype != object:
        yield f"{thing.shape}{hashlib.sha256(thing.tobytes()).hexdigest()}"
    elif id(thing) in inside:
        yield "again"
    else:
        yield f"{type(thing).__name__}("
        for part in _parts(thing):
            yield from _tokens(part, {**inside, id(thing): thing})
        yield ")"


def _parts(thing: Any) -> list[Any]:
    if isinstance(thing, FunctionType | type | ModuleType) and _is_library(thing):
        return [getattr(thing, "__qualname__", thing.__name__), getattr(thing, "__wrapped__", None)]
    if isinstance(thing, FunctionType):
        return [thing.__name__, thing.__code__, thing.__defaults__, thing.__kwdefaults__, _referents(thing)]
    if isinstance(thing, CodeType):
        steps = [step for step in dis.get_instructions(thing) if step.opname != "NOP"]
        return [(step.opname, step.argval) for step in steps]
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, type):
        return [{k: v for k, v in vars(thing).items() if isinstance(v, FunctionType) or k[0] != "_"}, thing.__bases__]
    if isinstance(thing, ModuleType):
        return []  # `_referents` takes the members that are used
    if isinstance(thing, pd.DataFrame | pd.Series):
        return [thing.to_csv()]
    if isinstance(thing, Mapping):
        return list(thing.items())
    if isinstance(thing, set | frozenset):
        return sorted(map(fingerprint, thing))
    if isinstance(thing, list | tuple | np.ndarray):
        return list(thing)
    if hasattr(thing, "__wrapped__"):
        return [thing.__wrapped__]
    if dataclasses.is_dataclass(thing):
        return [type(thing), *(getattr(thing, field.name) for field in dataclasses.fields(thing))]
    if not _is_library(type(thing)):
        return [type(thing), getattr(thing, "__dict__", None)]
    if type(thing).__module__.startswith("dto."):
        return [{name: value for name, value in getattr(thing, "__dict__", {}).items() if name[0] != "_"}]
    return [re.sub(r"0x[0-9a-fA-F]+", "", repr(thing))]


def _is_library(thing: Any) -> bool:
    name = thing.__name__ if isinstance(thing, ModuleType) else str(thing.__module__)
    module = sys.modules.get(name)
    if module is None or name == "__main__" or name.startswith("dto.models"):
        return False
    return not is_user_module(module)


def _referents(function: FunctionType) -> dict[str, Any]:
    """The globals and enclosed variables that a function reads. One that it also writes is a log or a cache."""
    steps = list(_instructions(function.__code__))
    scope = dict(function.__globals__)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not assigned yet
            scope[name] = cell.cell_contents
    found, written = {}, {step.argval for step in steps if step.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    for index, step in enumerate(steps):
        if step.opname not in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_NAME") or step.argval not in scope:
            continue
        name, value, following = step.argval, scope[step.argval], steps[index + 1 : index + 4]
        while isinstance(value, ModuleType) and not _is_library(value) and following:
            member = following.pop(0).argval
            name, value = f"{name}.{member}", getattr(value, str(member), None)
        found[name] = value
        if isinstance(value, list | dict | set) and following:
            mutated = isinstance(following[0].argval, str) and following[0].argval in _MUTATORS
            if mutated or any(later.opname in ("STORE_SUBSCR", "COPY") for later in following[1:2]):
                written.add(name)
    return {name: value for name, value in found.items() if name not in written}


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)
