"""Options that are given more than once. Left alone, the parser would keep the last value and say nothing."""

import re
from typing import Any

from typer.core import TyperOption

from sixport_daq.core.errors import InputError

_FOR_EACH_PORT = ("port_extension", "deembed", "curves")  # 1=THIS and 2=THAT add up to 1=THIS,2=THAT


def _only_value(option: TyperOption, values: list[str]) -> str:
    if option.name in _FOR_EACH_PORT and all(re.match(r"\s*\d\s*=", value) for value in values):
        return ",".join(values)
    if len(values) > 1:
        raise InputError(
            f"{option.opts[0]} is given as {values[0]!r} and as {values[1]!r}, and takes one value here. Keep one."
        )
    return values[0]


class NoLostValues:
    """For a command or a group: its parser collects all values of every option, and then judges them."""

    params: list[Any]

    def make_parser(self, ctx: Any) -> Any:
        valued = [one for one in self.params if isinstance(one, TyperOption) and not (one.is_flag or one.count)]
        single = [option for option in valued if not option.multiple]
        for option in single:
            option.multiple = True
        try:
            parser = super().make_parser(ctx)  # type: ignore[misc]
        finally:
            for option in single:
                option.multiple = False
        collect = parser.parse_args

        def parse_args(args: list[str]) -> Any:
            parsed, *rest = collect(args)
            for option in valued:
                if values := list(dict.fromkeys(parsed.get(option.name, ()))):
                    parsed[option.name] = values if option.multiple else _only_value(option, values)
            return parsed, *rest

        parser.parse_args = parse_args
        return parser
