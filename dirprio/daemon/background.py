"""The process that `launch` starts.

It reads one line of JSON with its options from standard input, and answers with one on standard output:
`{"warnings": [...]}` once the mount is usable, or `{"error": ...}`.
"""

import contextlib
import json
import logging
import os
import sys

from dirprio.daemon.keeper.handover import options_from_json
from dirprio.daemon.serve import serve
from dirprio.errors import DirprioError


class _Starter(logging.Handler):
    """The process that waits for us. It is shown the warnings that come before the mount is usable."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._warnings: list[str] = []
        self._pipe: int | None = os.dup(1)
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)

    def emit(self, record: logging.LogRecord) -> None:
        if self._pipe is not None:
            self._warnings.append(record.getMessage())

    def ready(self) -> None:
        self.tell(warnings=self._warnings)

    def tell(self, **reply: object) -> bool:
        """False if it has been answered before."""
        pipe, self._pipe = self._pipe, None
        if pipe is not None:
            with contextlib.suppress(BrokenPipeError), open(pipe, "w") as stream:
                print(json.dumps(reply), file=stream)
        return pipe is not None


def main() -> int:
    if not (line := sys.stdin.readline()):  # the starter was interrupted
        return 1
    request = json.loads(line)
    starter = _Starter()
    logging.getLogger().addHandler(starter)
    try:
        options = options_from_json(request["options"])
        return serve(options, starter.ready, "attached" if request["attached"] else "background")
    except (DirprioError, OSError) as error:
        if not starter.tell(error=str(error)):
            logging.getLogger("dirprio").error("%s", error)
        return 1


if __name__ == "__main__":
    sys.exit(main())
