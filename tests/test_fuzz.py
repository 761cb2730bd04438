from support import ENV, ROOT, shell


def test_damaged_input_gives_a_result_or_one_line():
    done = shell(f"python {ROOT}/tests/fuzz.py 10", env=ENV | {"PYTHONPATH": str(ROOT)})
    assert done.returncode == 0, done.stdout + done.stderr
    refused, _, total, *_ = done.stdout.split()
    assert 0 < int(refused) < int(total)
