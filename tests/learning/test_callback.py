"""The callback in a plain Trainer, on a module that knows nothing of this package."""

import numpy as np
import pytest
import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import GradientAccumulationScheduler
from pytorch_lightning.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from airfl_lightning.aggregation import AirComp, ErrorFree, IdealDownlink
from airfl_lightning.core.errors import InputError, SimulationError
from airfl_lightning.learning import AirCompCallback
from airfl_lightning.wireless import Radio, Rician, UniformForcing

NOISELESS = {"server_noise_dbw": -np.inf, "node_noise_dbw": -np.inf}


class Bowls(LightningModule):
    """Node k's loss is |theta - centre_k|^2 / 2, so its first gradient is -centre_k."""

    def __init__(self, centres, optimizer=lambda p: torch.optim.SGD(p, lr=1.0)):
        super().__init__()
        self.num_nodes, self.centres, self.make_optimizer = len(centres), centres, optimizer
        self.head = torch.nn.Parameter(torch.zeros_like(centres[:, :2]))
        self.tail = torch.nn.Parameter(torch.zeros_like(centres[:, 2:]))

    @property
    def theta(self):
        return torch.cat([self.head, self.tail], 1)

    def training_step(self, batch):
        return (self.theta - self.centres).square().sum() / 2

    def configure_optimizers(self):
        return self.make_optimizer(self.parameters())


def centres(nodes, d=60_000):
    """Correlated, with unequal spreads and means far from zero."""
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(nodes, d)) + rng.normal(size=d)) * rng.uniform(0.5, 2, (nodes, 1))
    return torch.tensor(values + rng.normal(5, 1, (nodes, 1)))


def fit(module, callback, rounds=1, callbacks=(), **options):
    quiet = {"enable_progress_bar": False, "enable_model_summary": False, "logger": False}
    trainer = Trainer(
        max_epochs=rounds,
        accelerator="cpu",
        callbacks=[callback, *callbacks],
        enable_checkpointing=False,
        **quiet | options,
    )
    trainer.fit(module, [0])
    return {name: float(value) for name, value in trainer.callback_metrics.items()}


def first_round_errors(nodes, aggregator):
    module = Bowls(centres(nodes))
    metrics = fit(module, AirCompCallback(aggregator))
    return (module.theta.detach() - module.centres.mean(0)).numpy(), metrics


@pytest.mark.parametrize(("nodes", "antennas"), [(6, 4), (1, 1), (1, 4), (6, 1), (2, 5)])
def test_without_noise_it_is_centralised_gradient_descent(nodes, antennas):
    module = Bowls(centres(nodes, 50), lambda p: torch.optim.SGD(p, lr=0.3))
    sizes = torch.arange(1.0, nodes + 1, dtype=torch.float64)
    fit(module, AirCompCallback(AirComp(Radio(antennas, **NOISELESS)), node_weights=sizes), 4)
    theta = torch.zeros(50, dtype=torch.float64)
    for _ in range(4):
        theta -= 0.3 * (sizes @ (theta - module.centres)) / sizes.sum()
    torch.testing.assert_close(module.theta, theta.expand(nodes, -1))


def test_constant_gradients_come_through_among_others():
    module = Bowls(centres(4, 50))
    module.centres[1], module.centres[2] = 7.0, 0.0
    metrics = fit(module, AirCompCallback(AirComp(Radio(**NOISELESS))))
    torch.testing.assert_close(module.theta, module.centres.mean(0).expand(4, -1))
    assert metrics["senders"] == 2


def test_each_replica_gets_its_own_estimate():
    module = Bowls(centres(5, 50))
    fit(module, AirCompCallback(AirComp(seed=3)))
    torch.testing.assert_close(module.theta, -AirComp(seed=3)(-module.centres, 1).estimates)
    assert len(module.theta.unique(dim=0)) == 5


def test_uplink_noise_is_shared_and_downlink_noise_is_not():
    errors, _ = first_round_errors(4, AirComp(Radio(node_noise_dbw=-np.inf)))
    assert errors.std() > 0.1
    np.testing.assert_allclose(errors, np.tile(errors[0], (4, 1)), atol=1e-9)
    errors, _ = first_round_errors(4, AirComp(Radio(server_noise_dbw=-np.inf)))
    np.testing.assert_allclose(np.corrcoef(errors), np.eye(4), atol=0.02)


def test_measured_mse_matches_the_papers_formula():
    power_dbw, noise_dbw = np.array([0, 3, -3, 6.0]), np.array([-50, -60, -45, -55.0])
    radio = Radio(1, node_power_dbw=list(power_dbw), node_noise_dbw=list(noise_dbw))
    errors, metrics = first_round_errors(4, AirComp(radio))

    local, channels = centres(4).numpy(), Rician().draw(4, 1, 0, 1)
    phi = np.min(10 ** (power_dbw / 10) * abs(channels.uplink[:, 0]) ** 2 / local.var(1))
    beta = 10 / (phi * local.sum(0).var() + 1e-5)
    downlink = 10 ** (noise_dbw / 10) / (beta * phi * abs(channels.downlink[:, 0]) ** 2)
    mse = (1e-5 / phi + downlink) / 4**2
    assert metrics["mse"] == pytest.approx(mse.mean())
    assert metrics["mse_max"] == pytest.approx(mse.max())
    assert metrics["mse_downlink"] == pytest.approx(downlink.mean() / 4**2)
    assert metrics["mse_measured"] == pytest.approx(mse.mean(), rel=0.02)
    np.testing.assert_allclose(np.mean(errors**2, axis=1), mse / 2, rtol=0.025)
    assert metrics["gradient_mse"] == pytest.approx(np.mean(errors**2))


@pytest.mark.parametrize("server_noise_dbw", [-50, -90])
def test_power_limits_and_uniform_forcing_hold(server_noise_dbw):
    seen = []

    class Watched(UniformForcing):
        def design(self, problem):
            seen.append(super().design(problem))
            return seen[-1]

    radio = Radio(3, node_power_dbw=3, server_noise_dbw=server_noise_dbw)
    _, metrics = first_round_errors(5, AirComp(radio, design=Watched()))
    assert metrics["node_power_max_w"] == pytest.approx(10**0.3)
    assert metrics["server_power_w"] == pytest.approx(10, rel=0.02)
    channels, deviations, (design,) = Rician().draw(5, 3, 0, 1), centres(5).numpy().std(1), seen
    for k, j in np.ndindex(5, 5):
        path = np.vdot(channels.downlink[k], design.forward @ channels.uplink[j])
        assert design.receive[k] * path * design.transmit[j] / deviations[j] == pytest.approx(1 / 5)


@pytest.mark.parametrize(
    "optimizer",
    [
        lambda p: torch.optim.SGD(p, lr=0.1, momentum=0.9),
        lambda p: torch.optim.Adam(p, lr=0.1),
        lambda p: torch.optim.Adam(p, lr=0.1, fused=True),
    ],
)
def test_stateful_optimizers_act_as_on_one_model(optimizer):
    module = Bowls(centres(3, 20), optimizer)
    fit(module, AirCompCallback(ErrorFree()), 4)
    theta = torch.zeros(20, dtype=torch.float64, requires_grad=True)
    plain = optimizer([theta])
    for _ in range(4):
        theta.grad = theta.detach() - module.centres.mean(0)
        plain.step()
    torch.testing.assert_close(module.theta, theta.expand(3, -1))


def test_resynchronisation_hands_out_the_servers_model_and_pays_for_it():
    def optimizer(parameters):
        return torch.optim.SGD(parameters, lr=0.1, momentum=0.5)

    radio = Radio(1)
    module = Bowls(centres(3, 20), optimizer)
    metrics = fit(module, AirCompCallback(AirComp(radio), resync_every=1), 3)
    # Resynchronised every round, nodes see exactly what an ideal downlink would give them.
    ideal = Bowls(centres(3, 20), optimizer)
    fit(ideal, AirCompCallback(IdealDownlink(radio)), 3)
    torch.testing.assert_close(module.theta, ideal.theta)
    weakest = abs(Rician().draw(3, 1, 0, 3).downlink).min()
    bits = 2 * 20 * 64  # Parameters and momentum.
    assert metrics["channel_uses"] == pytest.approx(40 + bits / np.log2(1 + weakest**2 * 1e6))


def test_replicas_agree_only_in_rounds_that_resynchronise():
    for rounds, distinct in ((3, 1), (4, 3)):
        module = Bowls(centres(3, 20))
        fit(module, AirCompCallback(resync_every=3), rounds)
        assert len(module.theta.unique(dim=0)) == distinct


def test_round_r_is_logged_at_step_r(tmp_path):
    logger = TensorBoardLogger(tmp_path)
    metrics = fit(Bowls(centres(3, 20)), AirCompCallback(), 3, logger=logger)
    events = EventAccumulator(logger.log_dir, {"histograms": 0}).Reload()
    assert [point.step for point in events.Scalars("mse")] == [1, 2, 3]
    assert events.Scalars("mse")[-1].value == pytest.approx(metrics["mse"])
    assert [point.step for point in events.Histograms("nodes/mse")] == [1, 2, 3]
    assert metrics["total_channel_uses"] == 3 * 40


def test_non_finite_gradients_name_round_and_node():
    module = Bowls(centres(4, 20))
    module.centres[2, 5] = np.nan
    with pytest.raises(SimulationError, match="round 1, the gradient of node 2 is"):
        fit(module, AirCompCallback())


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"gradient_clip_val": 1.0}, "gradient_clip_val"),
        ({"accumulate_grad_batches": 4}, "accumulate"),
        ({"callbacks": [GradientAccumulationScheduler({1: 2})]}, "accumulate"),
        ({"precision": "bf16-true"}, "precision"),
    ],
)
def test_corrupting_trainers_are_refused(options, named):
    with pytest.raises(InputError, match=named):
        fit(Bowls(centres(2, 5)), AirCompCallback(), **options)


def test_ddp_is_refused():
    trainer = Trainer(strategy="ddp", accelerator="cpu", devices=2, logger=False)
    with pytest.raises(InputError, match="strategy"):
        AirCompCallback().setup(trainer, Bowls(centres(2, 5)), "fit")


@pytest.mark.parametrize("optimizer", [torch.optim.LBFGS, torch.optim.Adafactor])
def test_optimizers_that_couple_nodes_are_refused(optimizer):
    with pytest.raises(InputError, match=optimizer.__name__):
        fit(Bowls(centres(2, 5), optimizer), AirCompCallback())


def test_parameters_without_a_node_axis_are_refused():
    with pytest.raises(InputError, match="head has shape"):
        fit(Bowls(centres(2, 5)), AirCompCallback(num_nodes=3))
