"""Keeping callbacks such as `EarlyStopping` from taking one test for several."""

from collections.abc import Collection

from pytorch_lightning import Trainer

from airfl_lightning.learning.packages import is_lightning


def offer_test(trainer: Trainer, names: Collection[str], is_fresh: bool) -> None:
    """End a round: the last test's figures, `names`, stay in `callback_metrics` only if fresh."""
    for name in () if is_fresh else names:
        trainer.callback_metrics.pop(name, None)
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if is_lightning(callback, "EarlyStopping"):
            # Tests stand in for validation, so it would never check if it waited for that.
            callback._check_on_train_epoch_end = True
            # A misspelt name has failed in round 1. After that, no figure means no test.
            if callback.monitor in names or trainer.global_step > 1:
                callback.strict = False
