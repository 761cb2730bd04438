import numpy as np
import pytest
from support import noisy_speech, optional, write_wav

lhotse = optional("lhotse")
ours = optional("kaldi_mf.lhotse")
AUDIO = noisy_speech()[:16000]
CHANGES = {
    "speed": lambda cut: cut.perturb_speed(1.1),
    "tempo": lambda cut: cut.perturb_tempo(0.9),
    "reverb": lambda cut: cut.reverb_rir(),
    "resample": lambda cut: cut.resample(8000),
    "mix": lambda cut: cut.mix(cut.recording.to_cut(), snr=5),
    "mixed in": lambda cut: cut.recording.to_cut().mix(cut, snr=5),
    "enhance": ours.enhance,
    "padded speed": lambda cut: cut.pad(duration=2).perturb_speed(0.9),
    "padded reverb": lambda cut: cut.pad(duration=2).reverb_rir(),
    "padded resample": lambda cut: cut.pad(duration=2).resample(8000),
    "flattened": lambda cut: cut.pad(duration=2, direction="left").to_mono(),
    "saved part": lambda cut: cut.truncate(offset=0.5).save_audio("part.wav"),
    "in memory": lambda cut: cut.move_to_memory().perturb_speed(1.1),
}


def attached(audio):
    cut = lhotse.Recording.from_file(write_wav("a.wav", audio)).to_cut()
    ours.attach_masks([cut], ours.MfFbank(), "masks").to_file("cuts.jsonl")
    return lhotse.CutSet.from_file("cuts.jsonl")[0]


@pytest.mark.parametrize("change", CHANGES)
def test_no_stale_mask_is_returned(mf, change):
    cut = attached(AUDIO)
    with pytest.warns(UserWarning, match="mask is dropped"):
        changed = CHANGES[change](cut)
    assert not changed.has_custom("mask") and cut.has_custom("mask")


@pytest.mark.filterwarnings("error:.*mask")
@pytest.mark.parametrize("change", CHANGES)
def test_a_users_own_mask_is_left_alone(mf, change):
    cut = lhotse.Recording.from_file(write_wav("a.wav", AUDIO)).to_cut()
    with lhotse.NumpyFilesWriter("own") as writer:
        cut.mask = writer.store_array("own", np.ones((100, 3)), frame_shift=0.01, temporal_dim=0)
    assert CHANGES[change](cut).has_custom("mask")


@pytest.mark.filterwarnings("error:.*mask")
def test_a_mask_that_still_fits_stays(mf):
    cut = attached(AUDIO)
    for same in (
        cut.perturb_volume(2),
        cut.resample(16000),
        cut.pad(duration=2),
        cut.save_audio("copy.wav"),
        cut.move_to_memory(),
        cut.compute_and_store_features(lhotse.Fbank(), lhotse.NumpyFilesWriter("features")),
    ):
        assert np.array_equal(same.load_mask()[:100], cut.load_mask())


def test_a_multicuts_mask_stays_with_its_first_channel(mf):
    cut = attached(np.stack([AUDIO, AUDIO[::-1]], axis=1))
    with pytest.warns(UserWarning, match="mask is dropped"):
        first, second = cut.to_mono()
        others = second, cut.with_channels(1), cut.to_mono(mono_downmix=True), cut.resample(8000)
    assert not any(other.has_custom("mask") for other in others)
    assert np.array_equal(first.load_mask(), ours.MfFbank().extract_mask(first.load_audio(), 16000))


def test_replacing_a_users_mask_is_warned_of(mf):
    cut = lhotse.Recording.from_file(write_wav("a.wav", AUDIO)).to_cut().with_custom("mask", "own")
    with pytest.warns(UserWarning, match="lose the field"):
        ours.attach_masks([cut], ours.MfFbank(), "masks")
