"""Declare an option once. Its keyword, flag, default, check, help and record entry follow.

An option is a field of a frozen dataclass that derives from `Options`. Imports nothing heavy.
"""

import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import Field, dataclass, field, fields
from functools import partial
from typing import Any, Self, TypeVar, get_args

from ctpddr.choices import boolean, count, one_of, positive, text

Function = TypeVar("Function", bound=Callable[..., Any])
Check = Callable[[str, Any], Any]

_CHECKS: dict[Any, Check] = {bool: boolean, int: count, float: positive, str: text}


def option(help: str, default: Any = None, check: Check | None = None, **flag: Any) -> Any:
    """The field of an option. A value of None stands for "not given", where that is the default.

    `check(name, value)` returns the value to keep, or raises an InputError that starts with the
    name. By default it follows from `choices` or the annotation. `flag` goes to argparse.
    """
    return field(default=default, metadata={"help": help, "check": check, "flag": flag})


def type_of(declared: Field[Any]) -> Any:
    """The first type in an option's annotation."""
    return (*get_args(declared.type), declared.type)[0]


@dataclass(frozen=True)
class Options:
    """Checks each field. A subclass adds the checks that involve several."""

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if value is not None or each.default is not None:
                choices = each.metadata["flag"].get("choices")
                usual: Any = (
                    partial(one_of, choices=choices) if choices else _CHECKS.get(type_of(each))
                )
                vars(self)[each.name] = (each.metadata["check"] or usual)(each.name, value)

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """Build it from those of `values` that are its own."""
        return cls(**{each.name: values[each.name] for each in fields(cls) if each.name in values})


def keywords_of(
    *groups: type[Options], skip: Collection[str] = ()
) -> Callable[[Function], Function]:
    """Spell out a function's `**options`, in its signature and at "{options}" in its docstring.

    A keyword that the function names itself keeps its own default and description.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *named, _ = signature.parameters.values()
        taken = {*skip, *signature.parameters}
        added = [each for group in groups for each in fields(group) if each.name not in taken]
        kind = inspect.Parameter.KEYWORD_ONLY
        named += [
            inspect.Parameter(f.name, kind, default=f.default, annotation=f.type) for f in added
        ]
        function.__signature__ = signature.replace(parameters=named)  # type: ignore[attr-defined]
        if found := next(
            (s for s in (function.__doc__ or "").splitlines() if "{options}" in s), ""
        ):
            indent = found.removesuffix("{options}")
            wrap = textwrap.TextWrapper(100, indent, indent + "    ").fill
            entries = "\n".join(wrap(f"{f.name}: {f.metadata['help']}") for f in added)
            function.__doc__ = (function.__doc__ or "").replace(found, entries)
        return function

    return decorate


def require_known(function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Raise Python's own TypeError for a keyword that is not in the function's signature."""
    if unknown := sorted(options.keys() - inspect.signature(function).parameters.keys()):
        name = function.__qualname__
        raise TypeError(f"{name}() got an unexpected keyword argument {unknown[0]!r}")
