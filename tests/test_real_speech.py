"""Accuracy on the digits dev part. The bounds leave room for chance, not for faults."""

import filecmp

import pytest
from support import ROOT, shell


def rates(shared, work, *methods, model="mfcc"):
    flags = " ".join(f"--method='{method}'" for method in methods)
    command = f"python {ROOT}/egs/benchmark/wer.py {shared}/data/digits --part dev --work {work}"
    done = shell(f"{command} --model {model} --snrs 15,5,clean {flags}")
    assert done.returncode == 0, done.stderr
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")] for line in done.stdout.splitlines()
    )
    return [(float(row[header.index("noisy")]), float(row[header.index("clean")])) for row in rows]


@pytest.mark.slow
def test_the_methods_save_words(shared, tmp_path):
    methods = (
        "--reconstruct=none",
        "",
        "--online=true",
        "--input=fbank",
        "--mask=oracle --prior=gmm",
    )
    plain, *others = rates(shared, tmp_path, *methods)
    assert 48 < plain[0] < 54
    for (noisy, clean), most in zip(others, (18, 23, 25, 8), strict=True):
        assert noisy < most and clean < plain[1] + 1.5


def test_our_mixtures_are_the_benchmarks(shared, tmp_path):
    done = shell(
        f"python {shared}/bench/make_noisy.py digits dev theirs --snrs 5 && mf-mix-noise --snrs=5 "
        f"--noise={shared}/data/noise/eval --noise-part=first-half {shared}/data/digits/dev ours",
        cwd=tmp_path,
    )
    assert done.returncode == 0, done.stderr
    names = [str(path.relative_to(tmp_path / "theirs")) for path in tmp_path.glob("theirs/audio/*")]
    names += ["text", "utt2spk", "spk2utt", "utt2cond"]
    assert (
        filecmp.cmpfiles(tmp_path / "ours", tmp_path / "theirs", names, shallow=False)[0] == names
    )
