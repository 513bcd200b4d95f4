"""The rules of one source, kept from one mount to the next."""

import dataclasses
import hashlib
import json
import logging
import math
import os
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from dirprio.cache.rules import Rule
from dirprio.errors import DirprioError
from dirprio.source.descriptors import Descriptor

log = logging.getLogger(__name__)

VERSION = 2  # version 1 lacks keep, processes and revalidate_seconds, and reads as if they had their defaults
MAX_FILE_BYTES = 64 << 20
MAX_PATH_BYTES = 1 << 16
MAX_PATTERNS, MAX_PATTERN_LENGTH = 256, 1024
MAX_PROCESSES, MAX_PROCESS_NAME_LENGTH = 64, 255
NEVER = "never"  # JSON has no infinity
_TYPES: dict[str, tuple[type, ...]] = {
    "recursive": (bool,),
    "level": (int,),
    "max_bytes": (int, type(None)),
    "max_percent": (int, float, type(None)),
    "exclude": (list,),
    "bypass": (bool,),
    "warm": (bool,),
    "keep": (bool,),
    "processes": (list,),
    "revalidate_seconds": (int, float, type(None)),
}


def relative_path(text: object) -> bytes:
    """A path inside the source, from JSON. Raises ValueError."""
    if not isinstance(text, str) or len(text) > MAX_PATH_BYTES:
        raise ValueError(f"a path must be a string of at most {MAX_PATH_BYTES} characters")
    names = [name for name in os.fsencode(text).split(b"/") if name not in (b"", b".")]
    if b".." in names or "\0" in text or text.startswith("/"):
        raise ValueError("a path must be relative to the mount's root, and stay inside it")
    return b"/".join(names)


def rule_from_json(fields: Mapping[str, Any]) -> Rule:
    """Raises ValueError."""
    settings = {name: fields[name] for name in _TYPES if name in fields}
    if settings.get("revalidate_seconds") == NEVER:
        settings["revalidate_seconds"] = math.inf
    for name, value in settings.items():
        if type(value) not in _TYPES[name]:
            raise ValueError(f"{name} cannot be {value!r:.40}")
    patterns = settings["exclude"] = tuple(settings.get("exclude", ()))
    if len(patterns) > MAX_PATTERNS or not all(
        isinstance(each, str) and len(each) <= MAX_PATTERN_LENGTH for each in patterns
    ):
        raise ValueError(f"a rule takes at most {MAX_PATTERNS} patterns of {MAX_PATTERN_LENGTH} characters")
    settings["processes"] = _process_names(settings.get("processes", []))
    return Rule(relative_path(fields.get("path")), **settings)


def _process_names(names: list[object]) -> tuple[str, ...]:
    if len(names) > MAX_PROCESSES:
        raise ValueError(f"a rule names at most {MAX_PROCESSES} processes")
    for name in names:
        if not isinstance(name, str) or not 0 < len(name) <= MAX_PROCESS_NAME_LENGTH or "\0" in name:
            raise ValueError(f"{name!r:.40} is not the name of a process")
        os.fsencode(name)
    return tuple(dict.fromkeys(map(str, names)))


def rule_to_json(rule: Rule) -> dict[str, Any]:
    settings = {
        field.name: getattr(rule, field.name) for field in dataclasses.fields(rule) if field.name in _TYPES
    }
    if rule.revalidate_seconds == math.inf:
        settings["revalidate_seconds"] = NEVER
    lists = {"exclude": list(rule.exclude), "processes": list(rule.processes)}
    return {"path": os.fsdecode(rule.path), **settings, **lists}


class SavedRules:
    """Made before mounting, and working through a descriptor, since the mount may cover the directory."""

    def __init__(self, state_directory: Path, source_path: str) -> None:
        self._source_path = source_path
        digest = hashlib.sha256(os.fsencode(source_path)).hexdigest()[:32]
        self.path = state_directory / "rules" / f"{digest}.json"
        try:
            self.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._directory = Descriptor(os.open(self.path.parent, os.O_PATH))
        except OSError as error:
            raise DirprioError(f"cannot keep rules in {self.path.parent}: {error.strerror}") from None
        self._file = Path(os.fsdecode(self._directory.path), self.path.name)
        self._last_saved: dict[str, Any] | None = None

    def load(self) -> list[Rule]:
        try:
            with self._file.open("rb") as file:
                content = file.read(MAX_FILE_BYTES)
        except FileNotFoundError:
            return []
        except OSError as error:
            raise DirprioError(f"cannot read the saved rules in {self.path}: {error.strerror}") from None
        try:
            document = json.loads(content)
            if (version := document["version"]) not in range(1, VERSION + 1):
                raise ValueError(f"this release reads versions 1 to {VERSION}, not {version!r:.20}")
            return [rule_from_json(fields) for fields in document["rules"]]
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
            aside = self.path.with_suffix(f".damaged-{time.time_ns()}")
            self._file.rename(self._file.with_name(aside.name))
            log.warning("the saved rules are damaged (%s); they are set aside as %s", error, aside)
            return []

    def save(self, rules: Iterable[Rule]) -> None:
        """Replace the file in one step. A failure is logged: the rules still hold for this mount."""
        document = {"version": VERSION, "source": self._source_path, "rules": list(map(rule_to_json, rules))}
        if document == self._last_saved:  # as when only automatic rules have changed
            return
        draft = self._file.with_suffix(f".{os.getpid()}")
        try:
            with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
                file.write(json.dumps(document) + "\n")
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._file)
            self._last_saved = document
        except OSError as error:
            log.warning("cannot save the rules in %s: %s", self.path, error.strerror)
