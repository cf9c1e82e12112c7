"""One round of a scheme: the one path from gradients through the stages to estimates."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from airfl_lightning.aggregation.calls import Calls
from airfl_lightning.aggregation.gradients import Aggregate, LocalGradients
from airfl_lightning.aggregation.measuring import add_costs, add_errors
from airfl_lightning.aggregation.stages import Chain
from airfl_lightning.core.tensors import mean_square_distance, to_numpy
from airfl_lightning.wireless.context import Context
from airfl_lightning.wireless.transfer import Transfer

Step = Callable[[Tensor], Tensor]


def run_round(scheme: Chain, gradients: LocalGradients, calls: Calls) -> Aggregate:
    """Take the gradients through every stage. `Calls` gives each its context, and checks it."""

    def exchange(values: Tensor, at_server: Step = lambda total: total) -> Transfer:
        """The nodes send, the server acts on their sum, and the nodes listen."""
        if scheme.downlink.relays:
            return calls.relay(values)
        sums = [calls.uplink(values, slot) for slot in calls.slots()]
        vector = at_server(calls.combine(sums))
        return replace(calls.downlink(vector.clone()), server_estimate=vector)

    def decode(values: Tensor) -> Tensor:
        for role in reversed(calls.codecs):
            values = calls.decode(role, values)
        return values

    def decode_and_update(total: Tensor) -> Tensor:
        estimate = decode(total[None])[0]
        return estimate if scheme.server is None else calls.update(estimate)

    second = None if gradients.second is None else calls.second_trip(exchange, gradients.second)
    values = gradients.values
    for role in calls.codecs:
        values = calls.encode(role, values, exchange)
    if scheme.downlink.relays or any(codec.decoded_by_nodes for codec in scheme.codecs):
        heard = calls.at_each_node(decode, exchange(values))
    else:
        heard = exchange(values, decode_and_update)

    result = Aggregate(calls.estimates(heard.values), server_estimate=heard.server_estimate)
    result.second = second
    add_errors(result, calls.transfers, calls.truth, gradients.context)
    add_costs(result, scheme, gradients.context)
    return result


def hand_out(scheme: Chain, change: Tensor, second: Tensor | None, context: Context) -> Aggregate:
    """Begin a sampled round: the downlink carries the server's model, as its change so far."""
    shard, none = context.shard, 0 * context.weights
    rows = change.expand(len(shard.nodes), -1)
    gradients = LocalGradients(
        rows, context.weights, none, none, change, context.round, shard, context
    )
    calls = Calls(scheme, gradients)
    result = Aggregate(calls.estimates(calls.hand_out(change.clone()).values))
    if second is not None:
        result.second = calls.hand_out(second.clone(), exchange=1).values.expand_as(rows)
    errors = to_numpy(shard.gather(mean_square_distance(result.estimates, change)))
    result.metrics["model_mse"] = float(errors.mean())
    add_costs(result, scheme, context)
    return result
