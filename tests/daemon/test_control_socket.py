"""The socket's two ends, with handlers of the test's own and no mount."""

import contextlib
import json
import os
import socket
import threading

import pytest

from children import Child, become, needs_root
from dirprio import DirprioError
from dirprio.client import connection
from dirprio.control import protocol
from dirprio.daemon import server
from dirprio.mounts import MountEntry
from harness import eventually


@pytest.fixture
def entry(tmp_path):
    return MountEntry(1, 0, "0:0", "/", "/mount", "fuse.dirprio", str(tmp_path), (f"user_id={os.geteuid()}",))


@pytest.fixture
def handlers():
    return {"echo": lambda arguments, progress: arguments}


@pytest.fixture
def control(entry, handlers):
    started = server.ControlServer(handlers)
    started.start(server.new_listener(protocol.new_address(entry)))
    yield started
    started.close()


def ask(entry, command, on_progress=None, timeout_seconds=30, **arguments):
    with connection.connect(entry) as connected:
        return connection.exchange(connected, command, arguments, on_progress, timeout_seconds)


def send(entry, data):
    connected = socket.socket(socket.AF_UNIX)
    connected.connect(protocol.addresses(entry)[0])
    with contextlib.suppress(ConnectionError):
        connected.sendall(data)
    return connected


def raw_reply(entry, data):
    with send(entry, data) as connected, connected.makefile("rb") as replies:
        return replies.readline()


def test_version_1_on_the_wire(control, entry):
    request = b'{"version": 1, "command": "echo", "arguments": {"path": "a\\n\\udcff"}}\n'
    assert raw_reply(entry, request) == b'{"version":1,"result":{"path":"a\\n\\udcff"}}\n'


def test_progress_comes_before_the_result(control, entry, handlers):
    handlers["count"] = lambda arguments, progress: [progress({"n": n}) for n in range(3)] and "done"
    seen = []
    assert ask(entry, "count", seen.append) == "done"
    assert seen == [{"n": 0}, {"n": 1}, {"n": 2}]


BAD_REQUESTS = {
    "not JSON": (b"status\n", "JSON object"),
    "not UTF-8": (b"\xff\xfe\xfd\n", "JSON object"),
    "a list": (b"[]\n", "JSON object"),
    "deep": (b"[" * 100_000 + b"\n", "JSON object"),
    "later version": (b'{"version": 2, "command": "echo"}\n', "version 2 is not version 1"),
    "unknown command": (b'{"version": 1, "command": "dance"}\n', "no command 'dance'"),
    "odd command": (b'{"version": 1, "command": []}\n', "no command"),
    "odd arguments": (b'{"version": 1, "command": "echo", "arguments": 3}\n', "arguments"),
    "endless": (b" " * (2 * protocol.MAX_REQUEST_BYTES), "at most 1048576 bytes"),
}


@pytest.mark.parametrize("case", BAD_REQUESTS)
def test_a_bad_request_gets_an_error_and_harms_nothing(control, entry, case, caplog):
    request, cause = BAD_REQUESTS[case]
    assert cause in json.loads(raw_reply(entry, request))["error"]
    assert ask(entry, "echo", still="here") == {"still": "here"}
    assert not caplog.records


def test_only_an_unexpected_failure_is_logged(control, entry, handlers, caplog):
    def fail(arguments, progress):
        raise {"mistake": DirprioError("no such rule"), "source": OSError(5, "I/O error")}[arguments["kind"]]

    handlers["fail"] = fail
    for kind, message in (
        ("mistake", "^no such rule$"),
        ("source", "I/O error"),
        ("bug", "KeyError.*see its log"),
    ):
        assert not caplog.records
        with pytest.raises(DirprioError, match=message):
            ask(entry, "fail", kind=kind)
    assert [record.levelname for record in caplog.records] == ["ERROR"]


def test_stuck_clients_and_hung_commands_block_no_one(control, entry, handlers):
    released, hung = threading.Event(), []
    handlers["hang"] = lambda arguments, progress: hung.append(1) or released.wait()
    handlers["flood"] = lambda arguments, progress: "x" * (4 << 20)
    with contextlib.ExitStack() as stuck:
        stuck.callback(released.set)
        for _ in range(3 * server.MAX_WAITING_CLIENTS):
            stuck.enter_context(send(entry, b'{"version": 1, '))
        stuck.enter_context(send(entry, protocol.encode(command="flood")))
        for _ in range(server.MAX_RUNNING_PER_COMMAND):
            stuck.enter_context(send(entry, protocol.encode(command="hang")))
        eventually(lambda: len(hung) == server.MAX_RUNNING_PER_COMMAND)
        with pytest.raises(DirprioError, match="too many `hang`"):
            ask(entry, "hang")
        assert ask(entry, "echo") == {}


def test_a_command_learns_that_its_client_has_gone(control, entry, handlers):
    stopped = threading.Event()

    def endless(arguments, progress):
        try:
            while True:
                progress({})
        finally:
            stopped.set()

    handlers["endless"] = endless
    send(entry, protocol.encode(command="endless")).close()
    assert stopped.wait(30)


def test_a_silent_daemon_is_given_up_on(control, entry, handlers):
    released = threading.Event()
    handlers["hang"] = lambda arguments, progress: released.wait()
    with pytest.raises(DirprioError, match=f"process {os.getpid()}.*no answer"):
        ask(entry, "hang", timeout_seconds=0.05)
    released.set()


def test_closing_frees_the_address_and_every_descriptor(entry, handlers):
    before = set(os.listdir("/proc/self/fd"))
    control = server.ControlServer(handlers)
    control.start(server.new_listener(protocol.new_address(entry)))
    with send(entry, b"{"):
        ask(entry, "echo")
        control.close()
    assert set(os.listdir("/proc/self/fd")) <= before
    with pytest.raises(connection.NoDaemonError):
        ask(entry, "echo")


@needs_root
def test_the_server_turns_other_users_away(control, entry):
    def as_stranger():
        become(65534, 65534)
        return raw_reply(entry, protocol.encode(command="echo"))

    assert "owner and root" in json.loads(Child(as_stranger).result())["error"]


@needs_root
def test_the_client_passes_over_another_users_socket(control, entry):
    with socket.socket(socket.AF_UNIX) as other:
        other.bind(protocol.new_address(entry))

        def listen_as_stranger():
            become(65534, 65534)
            other.listen()

        Child(listen_as_stranger).result()
        assert len(protocol.addresses(entry)) == 2
        assert ask(entry, "echo", reached="ours") == {"reached": "ours"}
