import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, TOY, noisy_speech, shell, write_wav

from kaldi_mf.tuning.comparison import Comparison, paired_interval, recommended
from kaldi_mf.tuning.trials import normalised

# It mishears each file whose power is outside a range, and notes that it ran.
DECODER = """
import sys, soundfile
folder, least, most = sys.argv[1], float(sys.argv[2]), float(sys.argv[3])
print(folder, file=open("calls", "a"))
for line in open(folder + "/wav.scp"):
    key, path = line.rstrip("\\n").split(" ", 1)
    pause = soundfile.read(path, dtype="int16")[0][-1600:].std()
    print(key, "Yes, it's so." if least < pause < most else "no it's so")
"""


@pytest.fixture
def command(mf, rng):
    Path("data").mkdir()
    speech = noisy_speech(snr=40)[:12000]
    audio = np.pad(speech * 500 / speech.std(), (0, 4000)) + rng.normal(0, 400, 16000)
    keys = [f"../$(touch_pwned)/{n}" for n in range(6)]
    Path("data/wav.scp").write_text("".join(f"{k} {write_wav('a.wav', audio)}\n" for k in keys))
    Path("data/text").write_text("".join(f"{key} YES IT'S SO\n" for key in keys))
    Path("decode.py").write_text(DECODER)
    return f'{shlex.quote(sys.executable)} decode.py "$1"'


def printed(mf, *arguments):
    from kaldi_mf.cli.tune import main

    assert main(["--strengths=0.5,1", *arguments]) == 0
    return mf.capfd.readouterr().out.splitlines()


def test_it_finds_the_strength_and_resumes(mf, command):
    arguments = "--work-dir=a b; touch pwned", "data", f"{command} 50 250"
    lines = printed(mf, *arguments)
    assert [line.split()[1] for line in lines[1:4]] == ["33.3", "0.0", "33.3"]
    assert "-33.3 to -33.3" in lines[2] and lines[-1] == "--strength=0.5"
    assert printed(mf, *arguments) == lines
    assert len(Path("calls").read_text().splitlines()) == 3 and not Path("pwned").exists()
    write_wav("a.wav", noisy_speech())
    printed(mf, *arguments)
    assert len(Path("calls").read_text().splitlines()) == 6


def test_it_recommends_off_when_nothing_helps(mf, command):
    assert printed(mf, "data", f"{command} 0 9999")[-1] == "--strength=0"


def test_faults_get_one_line(mf, command):
    mf.refuses("tune", "data", "echo one >&2; echo broke >&2; exit 3", saying=["status 3", "broke"])
    mf.refuses("tune", "data", "echo hello", saying="no line that starts with a key")
    mf.refuses("tune", "--work-dir=.", "data", "true", saying="holds other files")
    mf.refuses("tune", "--strengths=2", "data", "true", saying="--strengths")
    Path("data/text").unlink()
    mf.refuses("tune", "data", "true", saying="no transcripts")


def test_the_interval_is_that_of_a_mean(rng):
    changes = rng.integers(-2, 2, 900)
    reach = 1.96 * changes.std() / 30
    expected = 10 * (changes.mean() + np.array([-reach, reach]))
    np.testing.assert_allclose(paired_interval(changes, np.full(900, 10)), expected, atol=0.06)


def test_a_lower_rate_within_chance_is_not_recommended():
    lucky, sure = Comparison(1, 8, (-4, 0)), Comparison(0.5, 9, (-2, -0.1))
    assert recommended([lucky]) == 0 and recommended([lucky, sure]) == 0.5


def test_case_and_punctuation_are_no_errors():
    assert normalised("“Well-known,” it’s 'Ça'!").split() == ["well", "known", "it's", "ça"]


def test_the_benchmark_of_rivals_sets_each_beside_no_processing(toy, tmp_path):
    features = f"mf-compute-mfcc-feats --config={TOY}/mfcc.conf --reconstruct=none"
    decoder = f"{features} scp:$1/wav.scp ark:- | mf-decode {TOY} ark:- ark,t:-"
    arguments = toy, decoder, "--strength=1", f"--work={tmp_path}", "--rival=copy=cp -r $1 $2"
    done = shell(shlex.join(map(str, ["python", ROOT / "egs/benchmark/rivals.py", *arguments])))
    rows = re.findall(r"^\| (\w+) \| ([0-9.]+) \|", done.stdout, re.MULTILINE)
    rates = {name: float(rate) for name, rate in rows}
    assert rates["kaldi_mf"] < rates["Unprocessed"] == rates["copy"], done.stderr
