import random

import pytest

from dirprio.storage.writeback.extents import Extents


@pytest.mark.parametrize("seed", range(5))
def test_extents_agree_with_a_map_of_single_bytes(seed):
    chance, extents, model = random.Random(seed), Extents(), {}

    def spread(parts):
        return [(offset + at, byte) for offset, data in parts for at, byte in enumerate(data)]

    for _ in range(300):
        start = chance.randrange(200)
        end = start + chance.randrange(20)
        if chance.random() < 0.6:
            data = chance.randbytes(end - start)
            extents.put(start, data)
            model.update(spread([(start, data)]))
        else:
            assert spread(extents.within(start, end)) == sorted(
                i for i in model.items() if start <= i[0] < end
            )
            extents.remove(start, end)
            model = {offset: byte for offset, byte in model.items() if not start <= offset < end}
        assert spread((at, b"".join(parts)) for at, parts in extents.stretches(16)) == sorted(model.items())
        assert (extents.size_bytes, extents.end) == (len(model), max(model, default=-1) + 1)


def test_tiny_appends_are_joined():
    extents = Extents()
    for offset in range(10_000):
        extents.put(offset, b"x")
    assert len(extents) == 3
