"""The process that `launch` starts.

It reads one line of JSON with its options from standard input, and answers with one on standard output:
`{"warnings": [...]}` once the mount is usable, or `{"error": ...}`.
"""

import contextlib
import json
import logging
import os
import signal
import sys
import threading

from dirprio.daemon.serve import serve
from dirprio.errors import DirprioError
from dirprio.options import MountOptions

MAX_LOG_BYTES = 16 << 20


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


class _LogLimit(logging.Handler):
    """Empties a log that has grown too long. Opening a new one could lead through our own mount."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):
            if os.lseek(2, 0, os.SEEK_END) > MAX_LOG_BYTES:
                os.ftruncate(2, 0)


def _end_with_starter() -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())  # they are the main thread's to take
    while os.read(0, 1):
        pass
    os.kill(os.getpid(), signal.SIGTERM)


def main() -> int:
    if not (line := sys.stdin.readline()):  # the starter was interrupted
        return 1
    request = json.loads(line)
    fields = request["options"]
    fields.update({name: tuple(value) for name, value in fields.items() if isinstance(value, list)})
    options = MountOptions(**fields)
    starter = _Starter()
    logging.getLogger().addHandler(starter)
    if request["attached"]:
        threading.Thread(target=_end_with_starter, name="starter", daemon=True).start()
    else:
        logging.getLogger().addHandler(_LogLimit())
    try:
        return serve(options, starter.ready, logging.WARNING if request["attached"] else logging.INFO)
    except (DirprioError, OSError) as error:
        if not starter.tell(error=str(error)):
            logging.getLogger("dirprio").error("%s", error)
        return 1


if __name__ == "__main__":
    sys.exit(main())
