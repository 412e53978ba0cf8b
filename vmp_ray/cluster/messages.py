"""What a worker sends back. It packs and groups its messages, so that one driver can serve many."""

import time
from collections.abc import Iterable, Iterator

from vmp_ray.inference.training.recipes import TrainingReport
from vmp_ray.store.files import packed
from vmp_ray.units.base import Checkpoint, Message

_GROUPING_SECONDS = 2  # for which a report may wait for the next message


def for_driver(messages: Iterable[Message]) -> Iterator[list[Message]]:
    waiting, sent = list[Message](), time.monotonic()
    try:
        for message in messages:
            if isinstance(message, TrainingReport):
                waiting.append(message)
                if time.monotonic() - sent < _GROUPING_SECONDS:
                    continue
            elif isinstance(message, Checkpoint):
                waiting.append(Checkpoint(packed(message.record)))
            else:
                waiting.append(packed(message))
            group, waiting, sent = waiting, [], time.monotonic()
            yield group
    except Exception:
        if waiting:  # so that a failed fit's log is whole
            yield waiting
        raise
