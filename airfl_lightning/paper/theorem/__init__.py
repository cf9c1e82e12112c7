"""Theorem 1, the drift term that it lacks, and a check of both. See docs/theorem.md."""

from airfl_lightning.paper.theorem.bounds import corrected_bound, expected_drift, theorem1_bound

__all__ = ["corrected_bound", "expected_drift", "theorem1_bound"]
