"""mf-kaldi-path. Every job of a recipe runs it through path.sh, so it imports next to nothing."""

import os
import shutil
import sys
from collections.abc import Sequence

_HELP = """\
Print the folder that makes a Kaldi recipe's features robust: it holds stand-ins for
compute-mfcc-feats and compute-fbank-feats, and the mf_*.sh steps. End path.sh with

  export PATH=$(mf-kaldi-path):$PATH

Usage: mf-kaldi-path"""


def main(argv: Sequence[str]) -> int:
    if argv:
        asked = argv[0] in ("--help", "-h")
        print(_HELP, file=sys.stdout if asked else sys.stderr)
        return 0 if asked else 1
    folders = [os.path.join(os.path.dirname(os.path.dirname(os.path.abspath(__file__))), "recipe")]
    if not shutil.which("mf-compute-mfcc-feats"):  # We were called by our full path.
        folders.append(os.path.dirname(os.path.abspath(sys.argv[0])))
    print(os.pathsep.join(folders))
    return 0
