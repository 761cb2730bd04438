from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import noisy_speech

from kaldi_mf import Extractor, Filter, MfError

PCM = noisy_speech(snr=0)[:12000].astype(np.int16)
RATES = [8000, 11025, 16000, 22050, 44100, 48000]


def filtered(live, audio, cuts=()):
    chunks = np.split(audio, sorted(cuts))
    outputs = [live.process(chunk) for chunk in chunks]
    assert [(one.shape, one.dtype) for one in outputs] == [(one.shape, one.dtype) for one in chunks]
    return np.concatenate([*outputs, live.flush()])


@cache
def expected(rate):
    return Extractor(strength=0.5, online=True).enhance(PCM, rate).round()


@given(st.sampled_from(RATES), st.lists(st.integers(0, len(PCM)), max_size=30))
def test_any_chunks_give_the_online_audio_after_a_fixed_delay(rate, cuts):
    live = Filter(rate)
    silence, audio = np.split(filtered(live, PCM, cuts), [live.delay])
    assert live.delay <= 0.08 * rate and not silence.any()
    assert np.array_equal(audio, expected(rate))


@pytest.mark.parametrize("model", ["", "0.1", "fast"])
def test_single_samples_never_run_out(model):
    live = Filter(8000, mask_model=model)
    assert np.array_equal(filtered(live, PCM[:1500], range(1500)), filtered(live, PCM[:1500]))


def test_strength_0_only_delays(rng):
    live, audio = Filter(16000, strength=0), rng.uniform(-1, 1, 4000)
    assert np.array_equal(filtered(live, audio, [700])[live.delay :], audio)


def test_chunks_come_back_as_they_came():
    live = Filter(16000)
    whole = filtered(live, PCM)
    assert live.process(PCM.tobytes()) + live.flush() == whole.tobytes()
    column = filtered(live, PCM[:, None] / np.float32(32768), [0, 1, 500])  # As sounddevice gives.
    np.testing.assert_allclose(32768 * column[:, 0], whole, rtol=0, atol=0.51)
    assert np.array_equal(live.flush(), np.zeros(live.delay))


@pytest.mark.parametrize(
    ("chunk", "words"),
    [(b"odd", "odd number"), (np.full(9, np.nan), "NaN"), (np.zeros((9, 2)), "Filter for each")],
)
def test_a_refused_chunk_changes_nothing(chunk, words):
    live = Filter(16000)
    first = live.process(PCM[:5000])
    with pytest.raises(MfError, match=words):
        live.process(chunk)
    assert np.array_equal(np.append(first, filtered(live, PCM[5000:])), filtered(live, PCM))
