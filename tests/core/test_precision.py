import torch

from airfl_lightning.aggregation import Codec, ErrorFree, Scheme
from airfl_lightning.core.precision import float32_products


def settings():
    return torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32


def test_a_scheme_multiplies_in_full_precision_whatever_the_network_does():
    seen = []

    class Watch(Codec):
        def encode(self, values, context):
            seen.append(settings())
            return values

    before = settings()
    with float32_products(tf32=True):
        Scheme([Watch()], ErrorFree().uplink, downlink=ErrorFree().downlink)(torch.ones(2, 3), 1)
        seen.append(settings())
    assert seen == [("highest", False), ("high", True)]
    assert settings() == before


@float32_products()
def test_the_newer_switches_are_overruled_and_put_back():
    switches = torch.backends.cuda.matmul, torch.backends.cudnn.conv, torch.backends.mkldnn.conv
    for switch in switches:
        switch.fp32_precision = "tf32"
    with float32_products():
        assert settings() == ("highest", False)  # Torch raises here if its switches disagree.
        assert [switch.fp32_precision for switch in switches] == ["ieee"] * 3
    assert [switch.fp32_precision for switch in switches] == ["tf32"] * 3
