# shellcheck shell=bash
[ -f "${KALDI_ROOT:-}/tools/config/common_path.sh" ] || { echo "Set KALDI_ROOT to your Kaldi" >&2; exit 1; }
export PATH=$PWD/utils:$KALDI_ROOT/tools/openfst/bin:$PATH
# shellcheck source=/dev/null
. "$KALDI_ROOT/tools/config/common_path.sh"
export LC_ALL=C

# The one line that kaldi_mf adds to a recipe.
PATH=$(mf-kaldi-path):$PATH || exit 1
