"""The urban cells of 3GPP TR 38.901, drawn by Sionna."""

import importlib.util
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from airfl_lightning.core import limits
from airfl_lightning.core.arrays import Complex, Real
from airfl_lightning.core.errors import InputError, check_choice, check_count, check_number
from airfl_lightning.core.memory import require_memory
from airfl_lightning.core.randomness import Stream, generator, integer_seed
from airfl_lightning.core.seeding import seeded_torch
from airfl_lightning.wireless.band import Band
from airfl_lightning.wireless.channels.base import (
    ChannelModel,
    Channels,
    check_path_gain,
)
from airfl_lightning.wireless.channels.geometry import PAPER_AREA, Geometry


class _Site(NamedTuple):
    mast_m: float
    inner_radius_m: float
    radius_m: float


# The standard's mast, least distance, and half its distance between sites.
_SITES = {"UMi": _Site(10, 10, 100), "UMa": _Site(25, 35, 250)}
# Where its path loss holds.
_NEAREST_M, _FARTHEST_M, _LOWEST_M, _HIGHEST_M = 10.0, 5000.0, 1.5, 22.5
_BYTES_PER_LINK = 60_000  # Sionna holds every ray of every cluster, several times over.
_ECHO_SPREADS = 7  # As in `Multipath`, about a thousandth of the power comes later.
_INSTALL = "`channel` Sionna needs its extra: pip install 'airfl-lightning[sionna]'"


class _Drop(NamedTuple):
    """What stays fixed over a run."""

    key: tuple[int, int, int]
    model: Any
    positions: Real
    path_gain: Real
    longest_echo_s: float


class Sionna(ChannelModel):
    """3GPP's urban micro and macro cells, from the `sionna` extra.

    Positions, line of sight, shadowing and the spreads of delay and angle are drawn once per seed,
    and the clusters in every round. All antennas are isotropic and vertically polarised. The server
    stands above the origin, and its antennas lie half a wavelength apart along y.

    Indoor nodes have low-loss walls at every carrier, where Sionna alone would take a 20 dB wall
    below 6 GHz. A stated cyclic prefix must cover 7 times the nodes' largest delay spread.

    Args:
        scenario: UMi (a street canyon with a 10 m mast) or UMa (a macro cell with a 25 m mast).
        carrier_hz: The carrier frequency, from 0.5 to 100 GHz.
        radius_m: Nodes stand at random, 1.5 m high, in a ring of this outer radius. If unset, 100
            for UMi and 250 for UMa.
        inner_radius_m: The ring's inner radius. If unset, 10 for UMi and 35 for UMa.
        positions: One [x, y, z] in metres for each node, instead of the ring.
        indoor_probability: The chance that a node is indoors, behind walls of low loss.
        line_of_sight: Whether outdoor nodes have one. If unset, it is drawn as the standard says.
        reciprocal: Use the uplink's clusters on the downlink too.
    """

    caches = ("_drop",)

    def __init__(
        self,
        scenario: str = "UMi",
        carrier_hz: float = 3.5e9,
        radius_m: float | None = None,
        inner_radius_m: float | None = None,
        positions: list[list[float]] | None = None,
        indoor_probability: float = 0.0,
        line_of_sight: bool | None = None,
        reciprocal: bool = False,
    ) -> None:
        check_choice("scenario", scenario, _SITES)
        check_number("carrier_hz", carrier_hz, at_least=0.5e9, at_most=100e9)
        check_number("indoor_probability", indoor_probability, at_least=0, at_most=1)
        if importlib.util.find_spec("sionna") is None:
            raise InputError(_INSTALL)
        site = _SITES[scenario]
        if positions is None:
            radius_m = site.radius_m if radius_m is None else radius_m
            inner_radius_m = site.inner_radius_m if inner_radius_m is None else inner_radius_m
            check_number("radius_m", radius_m, at_least=_NEAREST_M, at_most=_FARTHEST_M)
            check_number("inner_radius_m", inner_radius_m, at_least=_NEAREST_M)
        self._geometry = Geometry(
            (0, 0, site.mast_m), PAPER_AREA, positions, 0, 0, radius_m, inner_radius_m or 0
        )
        for node, (x, y, z) in enumerate(positions or []):
            name, distance = f"of node {node} of `positions`", float(np.hypot(x, y))
            check_number(f"The distance {name}", distance, at_least=_NEAREST_M, at_most=_FARTHEST_M)
            check_number(f"z {name}", z, at_least=_LOWEST_M, at_most=_HIGHEST_M)
        self._scenario, self._carrier_hz, self._indoor = scenario, carrier_hz, indoor_probability
        self._line_of_sight, self._reciprocal = line_of_sight, reciprocal
        self._drop: _Drop | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_drop": None}

    def draw(self, num_nodes: int, num_antennas: int, seed: int, round: int) -> Channels:
        return self._channels(num_nodes, num_antennas, seed, round, np.zeros(1))[0]

    def draw_subcarriers(
        self, num_nodes: int, num_antennas: int, seed: int, round: int, band: Band
    ) -> list[Channels]:
        rate = band.samples_per_second("With `num_subcarriers` above 1, `channel` Sionna")
        echo_s = self._dropped(num_nodes, num_antennas, seed).longest_echo_s
        band.check_echoes(f"With seed {seed}, `channel` Sionna", echo_s * rate)
        return self._channels(num_nodes, num_antennas, seed, round, band.offsets * rate)

    def clusters(
        self, num_nodes: int, num_antennas: int, seed: int, round: int, downlink: bool = False
    ) -> tuple[Complex, Real]:
        """One direction's coefficients `[K, N, path]` and delays `[K, path]` in seconds."""
        check_count("The round", round)
        model = self._dropped(num_nodes, num_antennas, seed).model
        with _seeded(seed, round, downlink and not self._reciprocal):
            gains, delays = model(num_time_samples=1, sampling_frequency=1.0)
        return gains[0, 0, :, :, 0, :, 0].numpy().swapaxes(0, 1), delays[0, 0].numpy()

    def _channels(
        self, num_nodes: int, num_antennas: int, seed: int, round: int, offsets_hz: Real
    ) -> list[Channels]:
        links = []
        for downlink in (False,) if self._reciprocal else (False, True):
            gains, delays = self.clusters(num_nodes, num_antennas, seed, round, downlink)
            turns = np.exp(-2j * np.pi * np.multiply.outer(delays, offsets_hz))
            links.append(np.einsum("knp,kpm->mkn", gains, turns))
        drop = self._dropped(num_nodes, num_antennas, seed)
        return Channels.per_subcarrier(
            links[0],
            links[-1].conj(),  # Node k receives q_k^H x.
            drop.path_gain,
            drop.path_gain,
            self._reciprocal,
            drop.positions,
            self._geometry.server_position,
        )

    def _dropped(self, *key: int) -> _Drop:
        if self._drop is None or self._drop.key != key:
            self._drop = self._new_drop(*key)
        return self._drop

    def _new_drop(self, num_nodes: int, num_antennas: int, seed: int) -> _Drop:
        import torch

        check_count("num_nodes", num_nodes)
        check_count("num_antennas", num_antennas)
        limits.check_channels(num_nodes, num_antennas)
        size = num_nodes * (_BYTES_PER_LINK * (num_antennas + 4) + 500 * num_nodes)
        require_memory("`channel` Sionna", size, "Lower `num_nodes` or `num_antennas`.")
        positions = self._geometry.place(num_nodes, seed)
        if self._geometry.positions is None:
            positions[:, 2] = _LOWEST_M
        indoor = generator(seed, Stream.THREE_GPP).random(num_nodes) < self._indoor
        still = torch.zeros(1, num_nodes, 3, dtype=torch.float64)
        with _seeded(seed, 0):
            model = self._model(num_antennas)
            model.set_topology(
                ut_loc=torch.tensor(positions[None]),
                bs_loc=torch.tensor(self._geometry.server_position[None, None]),
                ut_orientations=still,
                bs_orientations=still[:, :1],
                ut_velocities=still,
                in_state=torch.tensor(indoor[None]),
                los=self._line_of_sight,
            )
        # Sionna has no public view of the large-scale parameters that it draws from.
        path_gain = (10 ** (-model._lsp.pathloss / 10) * model._lsp.sf)[0, 0].numpy()
        check_path_gain("`scenario` and the nodes' distances", path_gain)
        longest_echo_s = _ECHO_SPREADS * float(model._lsp.ds.max())
        return _Drop((num_nodes, num_antennas, seed), model, positions, path_gain, longest_echo_s)

    def _model(self, num_antennas: int) -> Any:
        models = _library().channel.tr38901
        common = {"carrier_frequency": self._carrier_hz, "precision": "double", "device": "cpu"}
        node, server = (
            models.PanelArray(1, columns, "single", "V", "omni", **common)
            for columns in (1, num_antennas)
        )
        model = getattr(models, self._scenario)(
            o2i_model="low", ut_array=node, bs_array=server, direction="uplink", **common
        )
        if self._indoor > 0:
            # Below 6 GHz Sionna ignores `o2i_model` for a 20 dB wall, and has no public switch.
            model._lsp_sampler._use_legacy_o2i_model = False
            model._scenario._legacy_o2i_indoor_distance = False
        return model


@cache
def _library() -> Any:
    import torch

    # Importing it reseeds torch's generators, on every GPU too.
    with torch.random.fork_rng(devices=range(torch.cuda.device_count())):
        try:
            return importlib.import_module("sionna.phy")
        except ImportError as error:
            raise InputError(f"{_INSTALL} ({error})") from error


@contextmanager
def _seeded(seed: int, *address: int) -> Iterator[None]:
    """Seed Sionna's generator and put it back; its own `config.seed` would reseed torch's."""
    own = _library().config.torch_rng("cpu")
    state = own.get_state()
    try:
        own.manual_seed(integer_seed(seed, Stream.THREE_GPP, *address, 0))
        with seeded_torch(integer_seed(seed, Stream.THREE_GPP, *address, 1)):
            yield
    finally:
        own.set_state(state)
