"""Which checkpoints are drawn."""

from collections.abc import Iterable, Iterator

from monitor_service.rule.status import Checkpoint


def drawn_indices() -> Iterator[int]:
    """Without end, and 2% apart: about 330 of the 6,900 checkpoints of 1e7 events.

    They do not depend on the length of the history, so a curve that grows does not flicker.
    """
    index = 0
    while True:
        yield index
        index += max(1, index // 50)


def thin(history: Iterable[Checkpoint]) -> list[Checkpoint]:
    indices, kept = drawn_indices(), []
    wanted = next(indices)
    for index, point in enumerate(history):
        if index == wanted:
            kept.append(point)
            wanted = next(indices)
    return kept
