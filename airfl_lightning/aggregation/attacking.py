"""Putting the attackers' vectors into a round, before the aggregator sees it."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from airfl_lightning.aggregation.answers import check_finite, checked
from airfl_lightning.aggregation.attacks import Attack
from airfl_lightning.aggregation.gradients import LocalGradients, row_statistics
from airfl_lightning.core.arrays import Mask
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.memory import Key
from airfl_lightning.wireless.oracle import Oracle


def attacked(attack: Attack, gradients: LocalGradients, root: Context) -> LocalGradients:
    """The round's input with the attackers' rows forged. Its truth is the honest nodes' mean."""
    values, shard, attacks = gradients.values, gradients.shard, attack.among(root)
    # No link or medium: reading an estimate or sending would be charged to the scheme.
    context = root.open(Key("attack"), attack, _link=None, _air=None)
    context.log("attackers", attacks.sum())
    if not attacks.any():
        return gradients
    honest = gradients.weights * ~attacks
    exact = shard.sum(values.new_tensor((honest / (honest.sum() or 1))[shard.rows]) @ values)
    context._oracle = root._oracle = Oracle(root._oracle.bands, exact)
    if attack.knows != "own":
        known = attacks if attack.knows == "attackers" else ~attacks
        context._known = partial(_mean_and_deviation, values, known, context)
    mine = torch.tensor(attacks[shard.rows], device=values.device)
    with context.seeded_globals():
        answer = checked(attack.forge, values * mine[:, None], context, [mine.shape], root.size)
    context._known = None
    values[mine] = answer.values.to(values)[mine]
    check_finite(values, context)
    deviations, means = row_statistics(values, shard)
    return replace(gradients, means=means, deviations=deviations, exact=exact)


def _mean_and_deviation(values: Tensor, known: Mask, context: Context) -> tuple[Tensor, Tensor]:
    shard, count = context.shard, int(known.sum()) or 1
    rows = values[torch.tensor(known[shard.rows], device=values.device)]
    mean = shard.sum(rows.sum(dim=0)) / count
    return mean, shard.sum(rows.sub_(mean).square_().sum(dim=0)).div_(count).sqrt_()
