"""`completion`."""

import argparse

from dirprio.cli import parsing


def register(subparsers: parsing.Subparsers) -> None:
    parser = parsing.add_command(
        subparsers,
        "completion",
        run_completion,
        "print a shell's completion script",
        "",
        "dirprio completion bash > ~/.local/share/bash-completion/completions/dirprio",
        "dirprio completion fish > ~/.config/fish/completions/dirprio.fish",
    )
    parser.add_argument("shell", choices=("bash", "zsh", "fish"), help="the shell")


def run_completion(args: argparse.Namespace) -> int:
    import shtab

    from dirprio.cli.main import build_parser

    print(shtab.complete(build_parser(), args.shell))
    return 0
