import numpy as np
import pytest
from support import optional

optional("torch")

from kaldi_mf.training.batches import draw_examples  # noqa: E402
from kaldi_mf.training.examples import FRAMES, Example, Speech  # noqa: E402


class TwoWords:
    """Stands for Examples. Noise adds 1 to every cell, and speech 1000."""

    rng = np.random.default_rng(0)

    def __call__(self, noiseless):
        dry = np.zeros((FRAMES, 2))
        dry[60:120] = dry[200:260] = 1000
        speech = Speech(dry[:, 0], 1.0, dry, dry, dry[0], 0, None)
        return Example(dry + (self.rng.random() >= noiseless), speech)


@pytest.mark.parametrize("online", [False, True])
def test_only_a_streams_noisy_clips_open_in_a_pause(online):
    clips = draw_examples(TwoWords(), 300, 46, online)
    assert {len(clip.noisy) for clip in clips} == {46}
    first_cells = np.array([clip.noisy[0, 0] for clip in clips])
    in_speech = first_cells >= 1000
    noisy = first_cells % 1000 == 1
    assert in_speech[~noisy].mean() > 0.6
    assert in_speech[noisy].mean() < 0.1 if online else in_speech[noisy].mean() > 0.6
