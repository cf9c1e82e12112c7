"""A study of draws holds a user's design to the same rules as a run does."""

import pytest

import airfl_lightning as airfl
from airfl_lightning.studies.study import Study
from airfl_lightning.studies.sweep import run_study

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("in_process")]
DESIGNS = """
from airfl_lightning.wireless import UniformForcing

CALLS = []

class Counts(UniformForcing):
    def design(self, problem):
        CALLS.append(1)
        return super().design(problem)

class Depends(UniformForcing):
    def design(self, problem):
        CALLS.append(1)
        senders = problem.available.copy()
        senders[0] = len(CALLS) < 3
        return problem.forward(problem.uniform_forcing(senders), problem.downlink_beam())

class Peeks(UniformForcing):
    def design(self, problem):
        problem.context.oracle
        return super().design(problem)
"""


def sweep(folder, *names):
    (folder / "designs.py").write_text(DESIGNS)
    variants = {name: {"design": f"{folder}/designs.py:{name}"} for name in names}
    study = Study.from_mapping({"draws": 4, "variants": {"paper": {}} | variants})
    return run_study(study, folder / "out", 1, quiet=True)


def test_a_modules_state_fails_a_trial_only_if_it_changes_the_result(tmp_path):
    result = sweep(tmp_path, "Depends", "Counts")
    (failure,) = result.failed
    assert failure.trial == "Depends/seed=0"
    assert "CALLS" in failure.error
    errors = result.results.set_index("scheme")["mse"]
    assert errors["Counts"] == errors["paper"]


def test_a_design_that_reads_the_oracle_has_its_row_marked(tmp_path):
    assert list(airfl.table(sweep(tmp_path, "Peeks"))["marks"]) == ["", "oracle"]
