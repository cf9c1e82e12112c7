import random

import pytest

from airfl_lightning.core.text import decode

WORDS = ["é", "chat né", "Müller", "1\xa0234", "°C", "€5", "10²", "“x”", "1.5", "2,5", "#", "x: 1"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_text_comes_back_as_it_was_typed(encoding):
    rng = random.Random(0)
    for rows in [0, 1, 2, 30] * 10:
        text = "".join(";".join(rng.choices(WORDS, k=3)) + "\n" for _ in range(rows))
        assert decode(text.encode(encoding), "file") == text
