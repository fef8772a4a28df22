"""`laminar-tools`: the companion for work outside a BIDS tree.

Each module here is one command. Its docstring is the help, `add_arguments(parser)` declares its
flags, and `run(arguments, progress)` imports and calls the workflow.
"""

import importlib
import pkgutil
import sys
from collections.abc import Sequence

from laminar_app._version import __version__
from laminar_app.cli.console import console
from laminar_app.cli.exits import exit_code_of
from laminar_app.cli.options import Parser


def build_parser(words: Sequence[str] | None = None) -> Parser:
    """To save time, only the commands among the `words` get their flags, if any are given."""
    parser = Parser(
        prog="laminar-tools",
        description="Layer analysis on plain files, and helpers for running a study.",
    )
    parser.add_argument("--version", action="version", version=f"laminar-tools {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for entry in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{entry.name}")
        text = module.__doc__ or ""
        command = commands.add_parser(entry.name, help=text.splitlines()[0], description=text)
        command.add_argument("-v", "--verbose", action="count", default=0, help="Say more.")
        if words is None or entry.name in words:
            module.add_arguments(command)
        command.set_defaults(command=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    return exit_code_of(lambda: _run(argv))


def _run(argv: Sequence[str] | None) -> int | None:
    arguments = build_parser(sys.argv if argv is None else argv).parse_args(argv)
    with console(arguments.verbose > 0) as progress:
        return arguments.command(arguments, progress)
