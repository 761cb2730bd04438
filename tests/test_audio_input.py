import struct
from pathlib import Path

import numpy as np
import pytest
import soundfile
from support import DATA, assert_same_tables, read_ark, write_wav

from kaldi_mf.io.segments import utterance_table
from kaldi_mf.io.tables import audio_table, load_audio

WAV = DATA / "audio/16k.wav"
SAMPLES = soundfile.read(WAV, dtype="int16")[0]
PLAIN = ("compute-fbank-feats", "--reconstruct=none", "--dither=0")


@pytest.mark.parametrize(
    ("container", "subtype"),
    [
        ("WAV", "PCM_24"),
        ("WAV", "PCM_32"),
        ("WAV", "FLOAT"),
        ("WAVEX", "PCM_16"),
        ("WAVEX", "PCM_24"),
        ("RF64", "PCM_16"),
        ("FLAC", "PCM_16"),
        ("FLAC", "PCM_24"),
        ("NIST", "PCM_16"),
    ],
)
def test_every_format_comes_on_the_int16_scale(tmp_path, container, subtype):
    samples = SAMPLES / 32768 if subtype == "FLOAT" else SAMPLES
    soundfile.write(tmp_path / "a", samples, 16000, subtype, format=container)
    (tmp_path / "s").write_text(
        f"a {tmp_path}/a\nb sh -c 'echo chatter >&2; cat \"{tmp_path}/a\"' |"
    )
    found = [audio.samples[:, 0] for _, audio in audio_table(f"scp:{tmp_path}/s")]
    assert np.array_equal(found, [SAMPLES, SAMPLES])


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0x7FFFEFFF, 0xFFFFFFFF])
def test_false_sizes_from_pipes_and_extra_chunks(tmp_path, size):
    content = WAV.read_bytes()
    extra = b"LIST" + struct.pack("<I", 3) + b"abc\0"
    (tmp_path / "a").write_bytes(
        content[:36] + extra + b"data" + struct.pack("<I", size) + content[44:]
    )
    assert np.array_equal(load_audio(str(tmp_path / "a")).samples[:, 0], SAMPLES)


def test_flac_from_a_pipe_has_no_length(tmp_path):
    soundfile.write(tmp_path / "a.flac", SAMPLES, 16000)
    content = bytearray((tmp_path / "a.flac").read_bytes())
    content[22:26] = bytes(4)
    (tmp_path / "a.flac").write_bytes(content)
    assert np.array_equal(load_audio(str(tmp_path / "a.flac")).samples[:, 0], SAMPLES)


def test_segments_are_kaldis(mf, monkeypatch, tmp_path):
    monkeypatch.chdir(DATA / "tables")
    log = mf(*PLAIN, "--segments=segments", "scp:wav.scp", f"ark:{tmp_path}/cut")
    assert all(f"key {key}:" in log for key in "efg") and "Done 4 out of 7" in log
    mf(*PLAIN, "ark:segments.wav.ark", f"ark:{tmp_path}/archived")
    assert_same_tables(read_ark(tmp_path / "cut"), read_ark(tmp_path / "archived"))
    assert_same_tables(read_ark(tmp_path / "cut"), read_ark("float.ark"), 0.01)


def test_offsets_into_a_wav_archive(tmp_path):
    archive = DATA / "tables/segments.wav.ark"
    (tmp_path / "s").write_text(f"b {archive}:{archive.read_bytes().index(b'b RIFF') + 2}")
    ((_, audio),) = audio_table(f"scp:{tmp_path}/s")
    assert np.array_equal(audio.samples[:, 0], SAMPLES[4640:9280])


def test_interleaved_segments_decode_each_recording_once(mf):
    stereo = DATA / "audio/stereo.wav"
    Path("wav.scp").write_text(f"x echo >>runs; cat {WAV} |\ny echo >>runs; cat {stereo} |\n")
    rows = ["1 x 0 .2", "2 y 0 .2 1", "3 x 5 6", "4 z 0 1", "5 x .2 .4", "6 y .1 .3 0", "7 y 0 1 2"]
    Path("segments").write_text("\n".join(rows))
    found = dict(utterance_table("scp:wav.scp", "segments"))
    assert list(found) == ["1", "2", "5", "6"] and Path("runs").read_text() == "\n\n"
    assert np.array_equal(found["5"].samples[:, 0], SAMPLES[3200:6400])
    assert np.array_equal(
        found["2"].samples[:, 0], soundfile.read(stereo, dtype="int16")[0][:3200, 1]
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_untidy_files_give_the_tidy_result(mf, encoding, newline):
    write_wav("mijn geluid.wav", SAMPLES)
    files = {
        "wav.scp": ["", "opname\t mijn geluid.wav  ", ""],
        "segments": ["één\topname  0 0.4"],
        "conf": ["--reconstruct=none # plain", "", " --dither=0\t"],
    }
    for name, lines in files.items():
        Path(name).write_bytes(newline.join(lines).encode(encoding))
    found = mf.matrices(
        "compute-fbank-feats", "--config=conf", "--segments=segments", "scp:wav.scp"
    )
    assert_same_tables(found, {"één": read_ark(DATA / "tables/float.ark")["a"]}, 0.01)


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ("absent.wav", "No such file"),
        (f"cat {WAV}; false |", "status 1"),
        (f"{DATA}/README.md", "not readable audio"),
        (f"{DATA}/tables/float.ark:2", "matrix where audio"),
        (f"{DATA}/audio/8k.wav", "--allow-upsample"),
        (f"head -c 20 {WAV} |", "truncated"),
        ("nan.wav", "NaN"),
        ("huge.wav", "limit"),
    ],
)
def test_bad_audio_stops_or_is_skipped(mf, place, cause):
    soundfile.write("nan.wav", np.full(999, np.nan), 16000, "FLOAT")
    Path("huge.wav").write_bytes(WAV.read_bytes()[:40] + struct.pack("<I", 0xC0000000))
    Path("wav.scp").write_text(f"good {WAV}\nbad {place}\nlast {WAV}")
    mf.refuses(*PLAIN, "scp:wav.scp", "ark:out", saying=["wav.scp", "key bad", cause])
    assert list(read_ark("out")) == ["good"]
    assert list(mf.matrices(*PLAIN, "scp,p:wav.scp")) == ["good", "last"]


def test_short_audio_is_skipped_and_nothing_written_is_a_failure(mf):
    Path("wav.scp").write_text(
        f"tiny {write_wav('a.wav', SAMPLES[:399])}\nnil {write_wav('b.wav', [])}"
    )
    status, log = mf.status(*PLAIN, "scp:wav.scp", "ark:out")
    assert status == 1 and "key tiny" in log and "Done 0 out of 2" in log
    assert Path("out").read_bytes() == b""


def test_a_wav_file_that_ends_early_is_used_with_a_warning(mf):
    Path("wav.scp").write_text(f"cut head -c 9000 {WAV} |")
    assert "key cut" in mf(*PLAIN, "scp:wav.scp", "ark:out") and len(read_ark("out")["cut"]) == 26
