import numpy as np
import pytest
from support import optional

optional("torch")

from kaldi_mf.training.data.batches import draw_clips  # noqa: E402
from kaldi_mf.training.data.examples import FRAMES, Example  # noqa: E402


class TwoWords:
    """Stands for Examples, with one sample a frame."""

    def __init__(self, online):
        self.online = online
        self.rng = np.random.default_rng(0)

    def __call__(self, noiseless):
        speaking = np.zeros(FRAMES, bool)
        speaking[60:120] = speaking[200:260] = True
        return Example({"is_noisy": not noiseless}, {"nearest_speaking": speaking}, None, 0)

    def clipped(self, example, start, frames):
        assert start + frames <= FRAMES
        return example.labels["nearest_speaking"][start], example.tracks["is_noisy"]


@pytest.mark.parametrize("online", [False, True])
def test_only_a_streams_noisy_clips_open_in_a_pause(online):
    in_speech, noisy = np.array(draw_clips(TwoWords(online), 300, 46)).T
    assert in_speech[~noisy].mean() > 0.6
    assert in_speech[noisy].mean() < 0.1 if online else in_speech[noisy].mean() > 0.6
