"""Fixes that change some runs' numbers. A run made before one is never continued after it.

Checkpoints and summaries record `REVISION`, the number of corrections that they were made with.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from airfl_lightning.run import affected

if TYPE_CHECKING:  # A study of draws records the revision, and must not wait for Lightning.
    from airfl_lightning.run.experiment import Experiment


@dataclass(frozen=True)
class Correction:
    """One fix.

    Attributes:
        name: A few words, as in the changelog.
        reason: What was wrong before, as a clause without a full stop.
        applies: Whether a run's numbers differ from those it had before.
        applies_to_draws: The same for a trial without training, given its options.
    """

    name: str
    reason: str
    applies: Callable[["Experiment"], bool]
    applies_to_draws: Callable[[dict[str, Any]], bool] = lambda options: False

    def __str__(self) -> str:
        return f"{self.name} ({self.reason})"


#: Oldest first. Only ever append, since stored runs count them.
CORRECTIONS: list[Correction] = [
    Correction(
        "a surface's phases",
        "they ignored the nodes' shares of the data",
        lambda run: affected.steers_for_unequal_shares(run.channel, run.model.node_weights),
    ),
    Correction(
        "surfaces of over 4,096 elements",
        "the search for their phases took too long, and is now shorter",
        lambda run: affected.has_huge_surface(run.options),
        affected.has_huge_surface,
    ),
    Correction(
        "Sionna's indoor walls",
        "below 6 GHz they lost 20 dB, and were not the low-loss ones",
        lambda run: affected.has_walls_below_6_ghz(run.options),
        affected.has_walls_below_6_ghz,
    ),
    Correction(
        "subclasses of Rayleigh",
        "designs were told that their fading is not Rayleigh",
        lambda run: affected.asks_if_own_class_is_rayleigh(run.options),
        affected.asks_if_own_class_is_rayleigh,
    ),
    Correction(
        "one test set for all seeds",
        "data without a test set gave up other samples for each seed, and tuning trained on them",
        lambda run: run.settings.seed != 0 and run.data.has_drawn_test_set,
    ),
    Correction(
        "private runs' scaling",
        "inputs were scaled by figures of all nodes' data, which epsilon did not cover",
        lambda run: run.data.withholds_scaling,
    ),
    Correction(
        "inputs of several parts",
        "the network got one tensor, without masks or other keys",
        lambda run: run.data.layout is not None and run.data.layout.kind == "several",
    ),
    Correction(
        "backward hooks",
        "they did not fire under vmap",
        lambda run: run.model.plan.loops_for_hooks,
    ),
    Correction(
        "networks that end in a softmax",
        "the loss applied a second one",
        lambda run: (
            (task := run.model.task).kind == "multiclass"
            and task.own_loss is None
            and (task.gives_probabilities or task.gives_probabilities_in_testing)
        ),
    ),
    Correction(
        "outputs in another precision",
        "they were scored in half precision, or a sigmoid before the cast was missed",
        lambda run: run.model.task.is_cast,
    ),
    Correction(
        "networks that draw from NumPy or Python",
        "their draws were unseeded, and shared by a group of nodes",
        lambda run: run.model.plan.draws_outside_torch,
    ),
    Correction(
        "tracking_error under momentum or Adam",
        "it was the distance that plain SGD would have left",
        lambda run: run.aircomp.aggregator.follows_server and not run.model.recipe.is_plain_sgd,
    ),
    Correction(
        "callbacks that monitor a test",
        "rounds without a test used up their patience",
        lambda run: affected.monitors_rare_tests(run.settings, run.trainer_settings),
    ),
    Correction(
        "the power of nodes that take turns",
        "it was averaged over transmissions in which a node was silent too",
        lambda run: affected.may_take_turns(run.aircomp.aggregator),
    ),
    Correction(
        "random augmentation",
        "a Dataset's random items were drawn once, and not for each batch",
        lambda run: run.data.describe().is_redrawn,
    ),
    Correction(
        "a sigmoid written by hand",
        "its probabilities were taken for logits",
        lambda run: run.model.task.has_own_sigmoid,
    ),
    Correction(
        "frozen parts in evaluation mode",
        "their dropout and BatchNorm were switched to training",
        lambda run: run.model.has_modes_at_rest,
    ),
    Correction(
        "a network's own loss",
        "it was not given the items' labels, and a built-in loss was used",
        lambda run: run.model.task.has_other_loss or run.model.task.predicts_next,
    ),
]
REVISION = len(CORRECTIONS)


def corrections_of(experiment: "Experiment") -> dict[int, str]:
    """The corrections that apply to a run, in words, by the first revision that has each."""
    return {n: str(one) for n, one in enumerate(CORRECTIONS, 1) if one.applies(experiment)}


def corrections_of_draws(options: dict[str, Any]) -> dict[int, str]:
    """The same for a trial without training."""
    return {n: str(one) for n, one in enumerate(CORRECTIONS, 1) if one.applies_to_draws(options)}
