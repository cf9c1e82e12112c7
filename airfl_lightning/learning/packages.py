"""Recognising Lightning's classes from either of its packages, neither of which knows the other."""

_PACKAGES = ("pytorch_lightning.", "lightning.pytorch.")


def is_lightning(thing: object, class_name: str) -> bool:
    """`isinstance`, for the class of that name in `pytorch_lightning` or `lightning.pytorch`."""
    return any(
        kind.__name__ == class_name and kind.__module__.startswith(_PACKAGES)
        for kind in type(thing).__mro__
    )
