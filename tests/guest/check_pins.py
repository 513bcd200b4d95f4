"""`dirprio pin` under systemd, cgroup v2 and NFS."""

import json
import os
import shutil
import signal

from guest_fixtures import UNITS, eventually, new_directory, sh
from guest_services import MIB, as_alice, hog, install_for_alice, limited_slice, oom_kills, running

STATUS = "dirprio status --pins --json"


def the_pin():
    [pin] = json.loads(sh(*STATUS.split()))["pins"]
    return pin


def test_the_system_pin_unit_lifts_the_memlock_limit_and_comes_back_after_a_kill():
    def status():
        return json.loads(as_alice(STATUS))

    os.makedirs("/usr/include", exist_ok=True)
    with open("/usr/include/large.h", "wb") as file:
        file.write(bytes(20 * MIB))
    shutil.copy(UNITS / "dirprio-pin@.service", "/etc/systemd/system")
    with running("dirprio-pin@alice.service"):
        first = status()
        assert first["memlock_bytes"] is None and first["pins"][0]["locked_bytes"] >= 20 * MIB
        os.kill(first["pid"], signal.SIGKILL)
        eventually(lambda: status().get("pid") not in (None, first["pid"]))
    assert status() == {"pins": []}


def test_the_user_pin_unit_locks_what_the_memlock_limit_allows():
    folder = "~/.config/systemd/user/dirprio-pin.service.d"
    as_alice(f"mkdir -p {folder}; printf '[Service]\\nLimitMEMLOCK=8M\\n' >{folder}/limit.conf")
    install_for_alice("dirprio-pin.service")
    as_alice("cd; mkdir -p project/include; head -c 20M /dev/zero >project/include/large.h")
    status = json.loads(as_alice(f"systemctl --user start dirprio-pin; {STATUS}"))
    [pin] = status["pins"]
    assert (pin["limited_by"], pin["locked_bytes"]) == ("memlock", 8 * MIB)
    assert json.loads(as_alice(f"systemctl --user stop dirprio-pin; {STATUS}")) == {"pins": []}
    as_alice("rm -r ~/project/include")


def test_a_pin_stays_within_memory_max_and_gives_way():
    tree = new_directory("tree")
    sh("dd", "if=/dev/zero", f"of={tree}/large", "bs=1M", "count=220", "oflag=direct")
    with limited_slice("MemoryMax=200M") as (inside, cgroup):
        sh(*inside, "--service-type=forking", "dirprio", "pin", tree)
        before = the_pin()
        assert before["limited_by"] == "memory" and 100 * MIB < before["locked_bytes"] < 180 * MIB
        sh(*inside, "--unit=hog", *hog(90))
        eventually(lambda: the_pin()["locked_bytes"] < before["locked_bytes"] - 70 * MIB)
        sh("systemctl", "stop", "hog")
        eventually(lambda: the_pin()["locked_bytes"] > 100 * MIB)
        assert oom_kills(cgroup) == 0


def test_a_pin_on_nfs_finds_another_clients_changes(mounts, version):
    export = mounts.export()
    here, there = mounts.nfs(export, version, options="actimeo=1"), mounts.nfs(export, version, "b")
    (there / "old").write_bytes(bytes(MIB))
    sh("dirprio", "pin", here)
    mounts.callback(sh, "dirprio", "unpin", here)
    assert (the_pin()["remote"], the_pin()["locked_bytes"]) == (True, MIB)
    (there / "old").unlink()
    (there / "new").write_bytes(bytes(2 * MIB))
    eventually(lambda: (pin := the_pin())["locked_bytes"] == pin["size_bytes"] == 2 * MIB)
    (here / "new").unlink()
    eventually(lambda: os.listdir(export) == ["lost+found"])  # NFS renames a file that is still mapped
