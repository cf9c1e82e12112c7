"""Running flat code on many subcarriers side by side, so that some steps are taken for all at once.

Each task runs until it calls `together`. The order is fixed, so ranks make the same exchanges.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeVar

from greenlet import getcurrent, greenlet

Given = TypeVar("Given")
Answer = TypeVar("Answer")


class _Task(greenlet):
    pass


class _Request(NamedTuple):
    waits: bool
    group: Hashable
    serve: Callable[[list[Any]], Sequence[Any]]
    given: Any


def together(
    serve: Callable[[list[Given]], Sequence[Answer]],
    given: Given,
    group: Hashable,
    waits: bool = False,
) -> Answer:
    """This task's answer from one call of `serve` for all tasks that name the same `group`.

    With `waits`, tasks that are busy with other requests get the time to join in. Outside
    `in_lockstep`, it is served alone.
    """
    task = getcurrent()
    if not isinstance(task, _Task) or task.parent is None:
        return serve([given])[0]
    answer: Answer = task.parent.switch(_Request(waits, group, serve, given))
    return answer


def in_lockstep(work: Callable[[int], Answer], count: int) -> list[Answer]:
    """`work(0)` to `work(count - 1)`.

    Example:
        >>> def share(index):
        ...     return together(lambda all: [x / sum(all) for x in all], index + 1, "share")
        >>> in_lockstep(share, 4)
        [0.1, 0.2, 0.3, 0.4]
    """
    if count == 1:
        return [work(0)]
    tasks = [_Task(work) for _ in range(count)]
    try:
        latest = [task.switch(index) for index, task in enumerate(tasks)]
        while paused := [index for index, task in enumerate(tasks) if task]:
            first = min((latest[index] for index in paused), key=lambda request: request.waits)
            members = [index for index in paused if latest[index].group == first.group]
            answers = first.serve([latest[index].given for index in members])
            for index, answer in zip(members, answers, strict=True):
                latest[index] = tasks[index].switch(answer)
        return latest
    finally:
        for task in filter(None, tasks):  # After an error, their clean-up must not run later.
            task.throw()
