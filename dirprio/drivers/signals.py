"""Whether a caller that has been signalled should stop waiting for its request.

The kernel sends one INTERRUPT, for the first signal of any kind, and says nothing of a SIGKILL that follows.
Programs do not expect EINTR from a file, so SIGCHLD, a timer and their kind must not end a request.
"""

import signal

_HARMLESS = (signal.SIGCHLD, signal.SIGCONT, signal.SIGURG, signal.SIGWINCH)
_STOPPING = (signal.SIGSTOP, signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU)
_ASKING_TO_END = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
_FIELDS = (b"SigPnd", b"ShdPnd", b"SigBlk", b"SigIgn", b"SigCgt")


def wants_out(thread_id: int, even_if_caught: bool) -> bool:
    """Whether a pending signal will kill a thread; or, `even_if_caught`, asks it to end, as Ctrl-C does."""
    try:
        with open(f"/proc/{thread_id}/status", "rb") as file:
            fields = dict(line.partition(b":")[::2] for line in file)
        own, shared, blocked, ignored, caught = (int(fields[name], 16) for name in _FIELDS)
    except (OSError, KeyError):  # it is in another PID namespace, so the signal could be any
        return even_if_caught
    pending = (own | shared) & ~blocked & ~ignored
    fatal = pending & ~caught & ~_mask(*_HARMLESS, *_STOPPING)
    return bool(fatal or (even_if_caught and pending & _mask(*_ASKING_TO_END)))


def _mask(*numbers: int) -> int:
    return sum(1 << number - 1 for number in numbers)
