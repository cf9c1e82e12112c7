"""What an audit reports."""

from dataclasses import dataclass
from typing import Literal

Kind = Literal["leak", "oracle", "bits", "unaudited"]
_VERDICTS = {
    "leak": "gets information free",
    "oracle": "knows what no radio does",
    "bits": "is undercharged",
    "unaudited": "could not be audited",
}


@dataclass(frozen=True)
class Finding:
    """Something that a stage got free, or a reason why the audit cannot tell. It prints as one.

    Attributes:
        stage: Its role and class.
        kind: `leak` for information that went round the medium, `oracle` for the true channels or
            gradient, `bits` for a digital transfer that carried more than it paid for, and
            `unaudited` if nothing is known either way.
        detail: What happened.

    Example:
        >>> print(Finding("`design` Mine", "oracle", "it reads context.oracle"))
        `design` Mine knows what no radio does: it reads context.oracle.
    """

    stage: str
    kind: Kind
    detail: str

    def __str__(self) -> str:
        return f"{self.stage} {_VERDICTS[self.kind]}: {self.detail}."


def failure(stage: str, error: BaseException) -> Finding:
    """For a stage that raised an error on the audit's gradients."""
    cause = " ".join(str(error).split())[:200].rstrip(".")
    return Finding(stage, "unaudited", f"made-up gradients gave {type(error).__name__} ({cause})")
