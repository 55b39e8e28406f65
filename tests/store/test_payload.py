import numpy as np
import pytest

from monitor_service import EventBatch
from monitor_service.store.entries import decode, encode
from testbed.streams import columns


@pytest.mark.parametrize("size", [0, 127, 128, 2**15 - 1, 2**15, 2**31 - 1, 2**31, 2**52])
def test_whole_numbers_of_every_width_come_back(size):
    batch = EventBatch([0.1, -0.0, 1e-320], [0, 1, min(size, 2**31 - 1)], [size, size, 2 * size], steps_done=2 * size)
    back = decode(encode(batch))
    assert (columns(back), back.steps_done, np.signbit(back.omega[1])) == (columns(batch), 2 * size, True)


@pytest.mark.parametrize("batch", [EventBatch(), EventBatch(steps_done=9), EventBatch([1.5], step=[7])])
def test_small_batches_come_back(batch):
    assert repr(decode(encode(batch))) == repr(batch)


def test_any_changed_byte_is_noticed():
    payload = encode(EventBatch([0.1, 0.2], [0, 1], [5, 9]))
    assert all(
        decode(payload[:at] + bytes([payload[at] ^ 1]) + payload[at + 1 :]) is None for at in range(len(payload))
    )
