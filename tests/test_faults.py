"""Nothing is lost: real signals, real pipes and a really full disk."""

import contextlib
import os
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from support import DATA, ENV, TOY, read_ark, shell, write_ark

from kaldi_mf.atomic import whole_file
from kaldi_mf.io.tables import matrix_table

WAV = DATA / "audio/16k.wav"
TOOL = "mf-compute-fbank-feats --print-args=false"


@pytest.fixture(autouse=True)
def long_list(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("wav.scp").write_text("".join(f"utt{n:05} {WAV}\n" for n in range(20000)))


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@contextlib.contextmanager
def running(*flags):
    command = [*TOOL.split(), *flags, "scp:wav.scp", "ark,scp:out.ark,out.scp"]
    with subprocess.Popen(
        command, env=ENV, stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as job:
        try:
            wait_for(lambda: Path("out.scp").exists() and Path("out.scp").stat().st_size > 200)
            yield job
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)


def assert_script_is_sound():
    shapes = {matrix.shape for _, matrix in matrix_table("scp:out.scp")}
    assert shapes == {(99, 23)}


@pytest.mark.parametrize("jobs", [1, 2])
def test_kill_9(jobs):
    with running(f"--nj={jobs}") as job:
        job.kill()
        job.communicate(timeout=30)  # Ends only when the workers have let go of stderr too.
    assert_script_is_sound()


@pytest.mark.parametrize("jobs", [1, 2])
def test_ctrl_c(jobs):
    with running(f"--nj={jobs}") as job:
        os.killpg(job.pid, signal.SIGINT)
        log = job.communicate(timeout=30)[1]
    assert job.returncode == 130 and log == "ERROR (mf-compute-fbank-feats): interrupted\n"
    assert_script_is_sound()


def test_a_worker_that_dies():
    with running("--nj=2") as job:
        workers = shell(f"pgrep -P {job.pid}").stdout.split()
        os.kill(int(workers[0]), signal.SIGKILL)
        log = job.communicate(timeout=30)[1]
    assert job.returncode == 1 and "worker process died" in log and "key utt" in log
    assert log.count("\n") == 1
    assert_script_is_sound()


def test_a_disk_that_fills_in_mid_entry():
    done = shell(f"ulimit -f 40; {TOOL} scp,p:wav.scp ark,scp:out.ark,out.scp")
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "out.ark" in done.stderr
    assert_script_is_sound()
    assert len(read_ark("out.ark")) == 4


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        ("ark:/dev/full", "No space"),
        ("'ark:| head -c 9 >/dev/null; exit 4'", "status 4"),
        ("ark:no/dir", "missing"),
    ],
)
def test_failed_outputs(target, cause):
    if "full" in target and not os.path.exists("/dev/full"):
        pytest.skip("needs /dev/full")
    done = shell(f"{TOOL} scp,p:wav.scp {target}")
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and cause in done.stderr


@pytest.mark.parametrize("target", ["ark:- | head -c 9", "'ark:| head -c 9'"])
def test_a_reader_that_leaves_ends_the_tool_quietly(target):
    done = shell(f"{TOOL} scp:wav.scp {target}")
    assert (done.stdout, done.stderr) == ("utt00000 ", "")


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("ark:f.ark", "ark:./f.ark"),
        ("ark:f.ark", "ark:link"),
        ("scp:f.scp", "ark,scp:new.ark,f.scp"),
        ("scp:f.scp", "ark:f.ark"),
        ("ark:cat 'f.ark' |", "ark:f.ark"),
        ("ark:copy-feats scp:f.scp ark:- |", "ark:f.ark"),
    ],
)
def test_an_input_is_never_overwritten(mf, source, target):
    write_ark("f.ark", {"a": np.ones((3, 23))})
    Path("f.scp").write_text("a f.ark:2[0:1]\n")
    os.symlink("f.ark", "link")
    mf.refuses("reconstruct-feats", source, target, saying="both an input and an output")
    assert len(dict(matrix_table("scp:f.scp"))) == 1


def test_other_tools_guard_their_inputs_too(mf):
    features = write_ark("f", {"a": np.ones((3, 13))})
    mf.refuses("train-prior", features, "f", saying="both an input")
    mf.refuses("decode", TOY, features, "ark,t:f", saying="both an input")
    mf.refuses("compute-mfcc-feats", "--write-mask=ark:x", "scp:wav.scp", "ark:x", saying="twice")
    mf.refuses("compute-mfcc-feats", "scp:absent", "ark:f", saying="absent")
    assert list(read_ark("f")) == ["a"]


def test_a_model_file_appears_whole_or_not_at_all():
    Path("model").write_text("old")
    with pytest.raises(KeyboardInterrupt), whole_file("model") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert Path("model").read_text() == "old" and sorted(os.listdir()) == ["model", "wav.scp"]


def test_many_archives_under_a_low_limit_of_open_files():
    for n in range(300):
        write_ark(f"{n}.ark", {"a": np.ones((2, 23))})
    Path("many.scp").write_text("".join(f"k{n} {n * 7 % 300}.ark:2\n" for n in range(900)))
    done = shell(
        "ulimit -n 32; mf-reconstruct-feats --reconstruct=ratio scp:many.scp scp:many.scp ark:out"
    )
    assert "Done 900 out of 900" in done.stderr
