"""The `dto` command. Its modules import the numerical libraries inside functions, so that `--help` is instant."""

from collections.abc import Sequence


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command and exit: 0 if all went well, 1 if a method did not converge, 2 on bad input."""
    from dto.cli.commands import app

    app(args=arguments, prog_name="dto")
