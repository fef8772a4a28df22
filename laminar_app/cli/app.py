"""`laminar-app`: the BIDS App's command line."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from laminar_app._version import __version__
from laminar_app.cli.console import console
from laminar_app.cli.exits import exit_code_of
from laminar_app.cli.options import Parser, add_options, given
from laminar_app.cli.startup import without_garbage_collection
from laminar_app.io.config import load_settings
from laminar_app.settings.describe import options_of
from laminar_app.settings.model import SECTIONS, Settings

_DESCRIPTION = """\
From raw scans or fMRIPrep's output to a signal for each cortical layer of each region.

  laminar-app study study/derivatives/laminar participant --roi V1_exvivo.thresh
  laminar-app study study/derivatives/laminar group

Depth runs from white matter (0) to the pial surface (1), so layer1 is the deepest.
Ask for no more layers than there are voxels across the cortex."""

# What `-h` shows: a heading, and a line for each option that most studies use.
_COMMON = {
    "What to process": {
        "participant_label": "These participants, and not all",
        "session_label": "These sessions",
        "task": "These tasks",
        "exclude": "Leave out, such as sub-01_task-a_run-2",
        "analysis": "More than time courses and task responses",
    },
    "Where it starts": {
        "preprocessing": "Whose motion correction: fmriprep, own or none",
        "fs_subjects_dir": "FreeSurfer's subjects",
        "segmentation": "A rim, in place of surfaces",
        "vaso": "The runs are VASO: nulled-first or not-nulled-first",
        "vaso_period": "From one nulled volume to the next",
    },
    "What is estimated": {
        "roi": "Regions: V1_exvivo.thresh, aparc:precentral, a mask",
        "layers": "How many layers, or auto",
        "method": "How layers are unmixed",
        "contrast": "Such as 'faces=male + female'",
    },
    "How to run": {
        "nprocs": "Most cores to use",
        "dry_run": "Check everything, and write nothing",
    },
}


class _ShortHelp(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        options = {option.name: option for option in options_of(Settings)}
        lines = [parser.format_usage(), _DESCRIPTION]
        for heading, texts in _COMMON.items():
            lines += ["", f"{heading}:"]
            for name, text in texts.items():
                option = options[name]
                value = {"boolean": "", "choice": " WORD"}.get(option.type, f" {option.metavar}")
                typed = option.flag + value + " ..." * option.many
                default = f" ({option.shown_default})" if option.shown_default else ""
                lines.append(f"  {typed:32}{text}{default}")
        lines += ["", "--help lists every option, and --config FILE.toml reads them from a file."]
        print("\n".join(lines))
        parser.exit()


def build_parser() -> Parser:
    parser = Parser(
        prog="laminar-app",
        usage="%(prog)s BIDS_DIR OUTPUT_DIR {participant,group} [options]",
        description=_DESCRIPTION,
        add_help=False,
    )
    parser.add_argument(
        "-h", action=_ShortHelp, nargs=0, default=argparse.SUPPRESS, help="Show the common options."
    )
    parser.add_argument("--help", action="help", help="Show all options.")
    parser.add_argument(
        "bids_dir", type=Path, metavar="BIDS_DIR", help="The BIDS dataset, or fMRIPrep's output."
    )
    parser.add_argument("output_dir", type=Path, metavar="OUTPUT_DIR", help="Where the results go.")
    parser.add_argument(
        "level", metavar="{participant,group}", help="The participant level comes first."
    )
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE.toml",
        help="Options in a file, such as `layers = 4`. A flag overrides it.",
    )
    parser.add_argument(
        "-v", "--verbose", action="count", default=0, help="Say more, timings included."
    )
    parser.add_argument("--version", action="version", version=f"laminar-app {__version__}")
    for section in SECTIONS:
        add_options(parser, section)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    return exit_code_of(lambda: _run(argv))


def _run(argv: Sequence[str] | None) -> None:
    arguments = build_parser().parse_args(argv)
    settings = load_settings(arguments.config, **given(arguments, Settings))
    with console(arguments.verbose > 0) as progress:
        with without_garbage_collection():
            from laminar_app.workflow.levels import run_showing

        run_showing(arguments.bids_dir, arguments.output_dir, arguments.level, settings, progress)
