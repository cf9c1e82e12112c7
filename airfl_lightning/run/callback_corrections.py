"""Which runs a correction to the handling of callbacks changes."""

from airfl_lightning.options.settings import RunSettings, TrainerSettings

_TESTED = ("loss", "accuracy", "accuracy_worst", "accuracy_best", "f1", "mae", "r2")


def monitors_rare_tests(settings: RunSettings, trainer: TrainerSettings) -> bool:
    """Whether a callback monitors a test that some rounds lack, or once waited for validation."""
    from airfl_lightning.run.trainer import user_objects

    return any(
        (settings.test_every > 1 and getattr(callback, "monitor", None) in _TESTED)
        or getattr(callback, "_check_on_train_epoch_end", None) is False
        for callback in user_objects(trainer)[0]
    )
