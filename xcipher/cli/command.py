"""What every command does alike in reading its flags and showing them."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand

from xcipher.cli.terminal import say


class Command(TyperCommand):
    """Drops no repeated flag silently, and shows no type beside a switch."""

    def get_params(self, ctx: Any) -> list[Any]:
        parameters: list[Any] = super().get_params(ctx)
        for parameter in parameters:
            if getattr(parameter, "is_flag", False):
                parameter.metavar = " "
        return parameters

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        for parameter, count in Counter(self.make_parser(ctx).parse_args(list(args))[2]).items():
            if count > 1 and not (parameter.multiple or getattr(parameter, "is_flag", False)):
                say(
                    f"note: {parameter.opts[0]} takes one value and is given {count} times. The last one counts."
                )
        return super().parse_args(ctx, args)
