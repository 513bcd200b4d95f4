"""What a daemon in a limited memory cgroup of version 1 does, by its rights. The settings are stand-ins."""

import pytest

from dirprio.daemon import reclaim
from harness import MIB


@pytest.fixture
def protect(tmp_path, monkeypatch):
    def run(limit_bytes, may_mark, device="0:50"):
        (tmp_path / "0:50").mkdir()
        (tmp_path / "0:50/max_bytes").write_text(str(1000 * MIB))
        monkeypatch.setattr(reclaim, "_DEVICE_SETTINGS", tmp_path)
        monkeypatch.setattr(reclaim, "_version_1_limit_bytes", lambda: limit_bytes)
        monkeypatch.setattr(reclaim, "_mark_as_io_flusher", lambda: may_mark)
        reclaim.ReclaimGuard().protect(device)
        return int((tmp_path / "0:50/max_bytes").read_text())

    return run


@pytest.mark.parametrize(("limit_bytes", "may_mark"), [(None, False), (128 * MIB, True)])
def test_with_no_limit_or_with_the_mark_nothing_is_needed(protect, caplog, limit_bytes, may_mark):
    assert (protect(limit_bytes, may_mark), caplog.messages) == (1000 * MIB, [])


def test_without_the_mark_few_pages_may_be_dirty_and_the_risk_is_named(protect, caplog):
    assert protect(128 * MIB, may_mark=False) == 2 * MIB
    assert "CAP_SYS_RESOURCE" in caplog.text


def test_a_daemon_that_may_do_neither_gives_the_command_for_root(protect, caplog):
    protect(128 * MIB, may_mark=False, device="0:51")
    assert f"echo {2 * MIB} > " in caplog.text
