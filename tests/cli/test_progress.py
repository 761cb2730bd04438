import os
import pty
import re
import subprocess
import termios
from contextlib import suppress

import pytest
from support import ENV, shell

from kaldi_mf.io.tables import matrix_table


def on_a_terminal(command):
    """What the command shows on stderr."""
    screen, stderr = pty.openpty()
    termios.tcsetwinsize(stderr, (24, 100))
    environment = ENV | {"TQDM_MININTERVAL": "0"}
    shown = b""
    with subprocess.Popen(command, shell=True, stderr=stderr, env=environment) as process:
        os.close(stderr)
        with suppress(OSError):  # Linux reports the end as an error.
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 0, shown
    return shown.decode()


def test_only_a_terminal_gets_a_bar_with_the_time_left(toy):
    command = f"mf-compute-fbank-feats --reconstruct=none scp:{toy}/wav.scp ark:/dev/null"
    shown = on_a_terminal(f"{command} --verbose=1")
    assert re.search(r"5/10 \[\d\d:\d\d<\d\d:\d\d", shown)
    assert len(re.findall(r"\rVLOG [^\r]*Processed key [\w-]+\r\n", shown)) == 10
    assert "/10" not in on_a_terminal(f"{command} --verbose=-1")
    logged = shell(command).stderr.splitlines()
    assert logged[1:] == ["LOG (mf-compute-fbank-feats): Done 10 out of 10 utterances."]


@pytest.mark.parametrize(("source", "size"), [("ark:{}", 10), ("ark:cat {} |", None)])
def test_the_size_of_an_archive_is_guessed_as_it_is_read(toy, source, size):
    table = matrix_table(source.format(toy / "wav.ark"))
    guesses = [table.expected_size() for _ in table]
    assert guesses[-1] == size
    assert size is None or 7 <= guesses[4] <= 13
