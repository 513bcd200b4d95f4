"""`mount`, `unmount` and `restart`."""

import argparse
import os
from typing import Any

from dirprio import mounts
from dirprio.cli.output import counted, print_json, say, warn
from dirprio.cli.parsing import (
    DIRECTORY,
    Subparsers,
    UsageError,
    add_command,
    add_json_flag,
    add_optional_path,
    checked,
    completes,
)
from dirprio.client import settings
from dirprio.errors import DirprioError
from dirprio.sizes import format_size


def register(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "mount",
        run_mount,
        "put a cache in front of a directory",
        "Returns once the mount is usable. The source's saved rules come back, and a\n"
        "dead dirprio mount in the same place is cleared.",
        "dirprio mount ~/project --size 1G --priority include",
        "dirprio mount /mnt/nfs/data ~/data --disk-cache ~/.cache/data --disk-size 50G",
        "dirprio mount /srv/tree /mnt/tree -o size=512M,allow_other,ro,noexec",
    )
    completes(parser.add_argument("source", metavar="SOURCE", help="the directory to cache"), DIRECTORY)
    help = "where to show it (default: over SOURCE itself)"
    completes(parser.add_argument("mountpoint", nargs="?", metavar="MOUNTPOINT", help=help), DIRECTORY)
    for setting in settings.SETTINGS:
        _add_flag(parser, setting)
    parser.add_argument("--foreground", action="store_true", help="stay attached, and log to standard error")
    parser.add_argument("--quiet", action="store_true", help="print only warnings and errors")
    parser.add_argument(
        "-o",
        dest="option_lists",
        action="append",
        default=[],
        metavar="NAME=VALUE,...",
        help="any flag above by its name, and generic options such as ro and noexec",
    )

    parser = add_command(
        subparsers,
        "unmount",
        run_unmount,
        "end a mount",
        "Returns once everything is written and the daemon has gone. A mount that is busy,\n"
        "here or through a bind mount or container, stays, and what holds it is named.\n"
        "A dead mount is cleared.",
        "dirprio unmount ~/project",
    )
    completes(parser.add_argument("path", metavar="PATH", help="any path in the mount"), DIRECTORY)
    help = "end it although it is in use or its source hangs; programs in it get errors"
    parser.add_argument("--force", action="store_true", help=help)

    parser = add_command(
        subparsers,
        "restart",
        run_restart,
        "replace a mount's daemon with this version",
        "Programs in the mount only see a pause, so an upgrade needs no unmount.\n"
        "The memory pools start empty. If it fails, the mount goes on as it was.",
        "dirprio restart ~/project",
    )
    add_optional_path(parser)
    add_json_flag(parser)


def _add_flag(parser: argparse.ArgumentParser, setting: settings.Setting) -> None:
    flag = f"--{setting.name}"
    if setting.metavar is None:
        parser.add_argument(flag, dest=setting.field, action="store_const", const=True, help=setting.help)
        return
    action = parser.add_argument(
        flag,
        dest=setting.field,
        action="append" if setting.name == "priority" else "store",
        type=str if setting.choices else checked(setting.parse),
        choices=setting.choices or None,
        metavar=setting.metavar,
        help=setting.help,
    )
    if setting.metavar == "DIR":
        completes(action, DIRECTORY)


def mount_values(args: argparse.Namespace) -> dict[str, Any]:
    """The settings from `-o` and the flags. A flag wins; priority directories add up."""
    values: dict[str, Any] = {}
    try:
        for option_list in args.option_lists:
            settings.apply_option_list(values, option_list)
        for setting in settings.SETTINGS:
            given = getattr(args, setting.field)
            for value in given if isinstance(given, list) else [given]:
                if value is not None:
                    settings.set_value(values, setting.name, str(value))
        settings.check_together(values)
    except ValueError as error:
        raise UsageError(str(error)) from None
    return values


def run_mount(args: argparse.Namespace) -> int:
    from dirprio.client.automount import mount_source
    from dirprio.client.cautions import mount_cautions
    from dirprio.client.occupants import name_processes, standing_in
    from dirprio.client.placement import prepare

    values = mount_values(args)
    foreground = values.pop("foreground", False) or args.foreground
    quiet = values.pop("quiet", False) or args.quiet
    mount_source(args.source, args.mountpoint)
    options = prepare(args.source, args.mountpoint, values)
    for caution in mount_cautions(options):
        warn(caution)
    left_behind = standing_in(options.mountpoint)

    def name_left_behind() -> None:
        if left_behind:
            warn(
                f"still in the covered directory, and so outside the cache: {name_processes(left_behind)}; "
                'run `cd "$PWD"` in each shell, and restart the rest'
            )

    if foreground:
        from dirprio.daemon.serve import serve

        return serve(options, name_left_behind)

    from dirprio.cli.cache.figures import recovery_warnings
    from dirprio.client.api import Client
    from dirprio.client.launch import start_daemon

    logged = start_daemon(options, attached=False).warnings
    status = Client(options.mountpoint).status()
    for warning in dict.fromkeys([*logged, *recovery_warnings(status)]):
        warn(warning)
    if not quiet:
        place = "in place" if options.source == options.mountpoint else f"at {options.mountpoint}"
        say(
            f"Mounted {options.source} {place}: {format_size(status['size_bytes'])} cache, "
            f"{status['driver']} driver, {counted(status['rule_count'], 'rule')}."
        )
    name_left_behind()
    return 0


def run_unmount(args: argparse.Namespace) -> int:
    from dirprio.cli.progress import drain_progress
    from dirprio.client.api import Client

    client = Client(args.path)
    # A path further in than the mountpoint may be a typo, or a link to another mount.
    if mounts.resolve_outside(args.path, mounts.mount_table()) != client.mountpoint:
        try:
            client = Client(os.path.realpath(args.path, strict=True))
        except FileNotFoundError:
            raise DirprioError(f"{args.path} does not exist: the mount is at {client.mountpoint}") from None
        except OSError:
            pass  # dead, or another user's
    os.chdir("/")  # or this very process might keep the mount busy
    with drain_progress() as on_progress:
        was_alive = client.unmount(force=args.force, on_progress=on_progress, on_warning=warn)
    say(f"Unmounted {client.mountpoint}." if was_alive else f"Cleared the dead mount at {client.mountpoint}.")
    return 0


def run_restart(args: argparse.Namespace) -> int:
    from dirprio.cli.progress import drain_progress
    from dirprio.client.api import Client

    with drain_progress() as on_progress:
        status = Client(args.path).restart(on_progress=on_progress)
    if args.json:
        print_json(status)
    else:
        say(f"Restarted {status['mountpoint']}: dirprio {status['version']} serves it.")
    return 0
