"""Whether torch may round the factors of float32 products, to TF32 on a GPU or bfloat16 on a CPU.

Either can add more error than a quiet channel does. The setting is global, cuDNN has it on by
default, and Lightning advises users to turn it on for the rest.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch


@contextmanager
def float32_products(tf32: bool = False) -> Iterator[None]:
    """Multiply in full single precision, or in TF32 on a GPU, and put torch's settings back."""
    backends: Any = torch.backends
    cudnn, mkldnn = backends.cudnn, backends.mkldnn
    # The switch of each operation must agree with the two general ones.
    wanted = [
        (s, "tf32" if tf32 else "ieee") for s in (backends.cuda.matmul, cudnn.conv, cudnn.rnn)
    ]
    wanted += [(s, "ieee") for s in (mkldnn.matmul, mkldnn.conv, mkldnn.rnn)]
    before = [(switch, switch.fp32_precision) for switch, _ in wanted]
    matmul = _read(torch.get_float32_matmul_precision, "highest")
    convolutions = _read(lambda: cudnn.allow_tf32, True)
    try:
        _write("high" if tf32 else "highest", tf32, wanted)
        yield
    finally:
        _write(matmul, convolutions, before)


def _read(setting: Callable[[], Any], default: Any) -> Any:
    try:
        return setting()
    except RuntimeError:  # The user has set only the switches of single operations.
        return default


def _write(matmul: str, convolutions: bool, switches: list[tuple[Any, str]]) -> None:
    torch.set_float32_matmul_precision(matmul)
    torch.backends.cudnn.allow_tf32 = convolutions
    for switch, precision in switches:
        switch.fp32_precision = precision
