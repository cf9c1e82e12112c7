import pytest
import torch

from airfl_lightning.aggregation import Scheme
from airfl_lightning.aggregation.servers.optimizers import Adam, Momentum


@pytest.mark.parametrize(
    ("server", "optimizer", "options"),
    [
        ("momentum", torch.optim.SGD, {"momentum": 0.9}),
        (Momentum(0.5), torch.optim.SGD, {"momentum": 0.5}),
        ("adam", torch.optim.Adam, {}),
        (Adam(0.5, 0.8, 0.1), torch.optim.Adam, {"betas": (0.5, 0.8), "eps": 0.1}),
    ],
)
def test_it_takes_pytorchs_steps(server, optimizer, options):
    scheme = Scheme(uplink="ideal", server=server, downlink="ideal")
    ours, theirs = torch.zeros(2, 7, dtype=torch.float64)
    reference = optimizer([theirs], **options)
    generator = torch.Generator().manual_seed(0)
    for round in range(1, 9):
        local = torch.randn(3, 7, dtype=torch.float64, generator=generator)
        lr = reference.param_groups[0]["lr"] = 0.1 / round
        theirs.grad = local.mean(dim=0)
        reference.step()
        ours -= lr * scheme(local, round, lr=lr).estimates[0]
    torch.testing.assert_close(ours, theirs)
