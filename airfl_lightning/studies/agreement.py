"""Whether a replay's numbers are the recorded ones."""

import numpy as np

from airfl_lightning.studies.tables import StudyTables

_KEY = ["scheme", "seed", "round"]
# float32 has seven digits, and training makes some of them differ between processors.
_RELATIVE, _ABSOLUTE = 1e-4, 1e-12
_GAP_DB = 1e-3  # A gap is near zero, and follows the solver's last digits.


def agreement(recorded: StudyTables, replayed: StudyTables) -> tuple[bool, str]:
    """Compare every recorded figure of every round, and say the result in a sentence."""
    # A scheme's name may hold the path of a file that has moved.
    points = zip(replayed.study.points(), recorded.study.points(), strict=False)
    names = {new.scheme: old.scheme for new, old in points}
    was = recorded.curves.set_index(_KEY)[recorded.filled]
    now = replayed.curves.assign(scheme=replayed.curves["scheme"].map(names)).set_index(_KEY)
    ended = recorded.results[recorded.results["status"] == "finished"]
    further = now.index.difference(was.index).droplevel("round")
    if further.isin(list(zip(ended["scheme"], ended["seed"], strict=True))).any():
        return False, "The numbers DIFFER: the replay has rounds after the recorded end."
    old = was.to_numpy(float)
    new = now.reindex(index=was.index, columns=was.columns).to_numpy(float)
    is_recorded = ~np.isnan(old)
    figures = f"{is_recorded.sum():,} recorded figures"
    rest = f" The record is unfinished, and lacks {len(further):,} round(s)." * bool(len(further))
    if (old == new)[is_recorded].all():
        return True, f"The numbers match: all {figures} are identical.{rest}"
    floors = [_GAP_DB if name.endswith("gap_db") else _ABSOLUTE for name in was.columns]
    differs = is_recorded & ~np.isclose(new, old, _RELATIVE, np.array(floors))
    if not differs.any():
        return True, f"The numbers match to rounding: all {figures} are within 0.01%.{rest}"
    row, column = np.argwhere(differs)[0]
    scheme, seed, round = was.index[row]
    trial = f" of {scheme}, seed {seed}" * (len(recorded.results) > 1)
    found = "missing" if np.isnan(new[row, column]) else f"{new[row, column]:.6g}"
    return False, (
        f"The numbers DIFFER in {differs.sum():,} of {figures}. The first is {was.columns[column]} "
        f"in round {round}{trial}: it was {old[row, column]:.6g}, and is now {found}.{rest}"
    )
