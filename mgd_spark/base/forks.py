"""Let objects that own threads, locks or connections start afresh in the child of a fork."""

import os
import weakref
from typing import Protocol


class Forkable(Protocol):
    def after_fork(self) -> None: ...


_followers: "weakref.WeakSet[Forkable]" = weakref.WeakSet()


def follow_forks(follower: Forkable) -> None:
    """Call `after_fork` in each child process, before the child runs anything else."""
    _followers.add(follower)


def _in_child() -> None:
    for follower in list(_followers):
        follower.after_fork()


os.register_at_fork(after_in_child=_in_child)
