import pytest

from dirprio.cache.blocks import block_length, block_span, pieces, runs
from dirprio.cache.orders import POLICIES


def drain(order):
    gone = []
    while order.queue:
        gone.append(order.victim())
        order.remove(gone[-1])
    return "".join(gone)


def filled(policy, items):
    order = POLICIES[policy]()
    for item in items:
        order.add(item)
    return order


@pytest.mark.parametrize("policy", POLICIES)
def test_untouched_items_go_oldest_first(policy):
    order = filled(policy, "abcd")
    order.remove("b")
    assert order.victim() == order.victim() == "a"
    assert drain(order) == "acd"


@pytest.mark.parametrize(("policy", "expected"), [("lru", "bdca"), ("clock", "bdac"), ("fifo", "abcd")])
def test_what_a_hit_buys(policy, expected):
    order = filled(policy, "abcd")
    order.touch("c")
    order.touch("a")
    assert drain(order) == expected


def test_block_arithmetic():
    assert block_span(5, 0, 4) == range(0)
    assert block_span(3, 6, 4) == range(3)
    assert [block_length(index, 9, 4) for index in range(4)] == [4, 4, 1, 0]
    assert list(pieces(3, 6, 4)) == [(0, 3, 4), (1, 0, 4), (2, 0, 1)]
    assert list(runs([0, 1, 3, 5, 6])) == [range(2), range(3, 4), range(5, 7)]
