import threading

from dirprio.source.gate import Gate
from harness import eventually


def test_priority_reads_pass_the_normal_ones_and_those_still_get_their_turn():
    gate, passed = Gate(), []

    def normal_read(number):
        gate.enter(priority=False)
        passed.append(number)

    gate.enter(priority=True)
    for number in range(4):
        threading.Thread(target=normal_read, args=(number,), daemon=True).start()
        eventually(lambda number=number: len(passed) + len(gate._waiting) == number + 1)
    for count in range(1, 5):
        eventually(lambda count=count: passed == list(range(count)))
        gate.enter(priority=True)  # it would block here if it had to queue
        assert len(gate._waiting) == 4 - count
        gate.leave(priority=False)


def test_without_priority_reads_normal_ones_overlap():
    gate = Gate()
    for _ in range(8):
        gate.enter(priority=False)
    assert not gate._waiting
