"""The Lightning strategy that splits the edge nodes over ranks."""

from lightning_fabric.utilities.imports import _IS_INTERACTIVE
from pytorch_lightning.strategies import DDPStrategy

from airfl_lightning.core.errors import InputError


class NodeShardingStrategy(DDPStrategy):
    """DDP's processes without its wrapper.

    Ranks hold different nodes, so the wrapper's broadcast of rank 0's parameters and its
    averaging of gradients would mix them. The aggregator makes the only sums across ranks.
    """

    def configure_ddp(self) -> None:
        """Leave the module as it is."""

    def _configure_launcher(self) -> None:
        # In a notebook Lightning would advise ddp_notebook, which mixes the nodes.
        if not _IS_INTERACTIVE or self._start_method == "fork":
            super()._configure_launcher()
        elif not (
            self.cluster_environment and self.cluster_environment.creates_processes_externally
        ):
            raise InputError(
                "A Trainer of your own cannot start ranks in a notebook. Run it as a script, or "
                "call airfl_lightning.train(..., devices=2), which can."
            )
