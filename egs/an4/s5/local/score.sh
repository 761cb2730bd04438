#!/usr/bin/env bash
# Scores at one language-model weight, so that nothing is tuned on the test set.
# Usage: local/score.sh [--cmd CMD] <data-dir> <graph-dir> <decode-dir>
cmd=run.pl
lmwt=15
# shellcheck source=/dev/null
. ./path.sh && . utils/parse_options.sh || exit 1

$cmd "$3/log/score.log" \
  lattice-best-path --lm-scale="$lmwt" "ark:gunzip -c $3/lat.*.gz|" ark,t:- '|' \
  utils/int2sym.pl -f 2- "$2/words.txt" '|' \
  compute-wer --text --mode=all "ark:$1/text" ark:- '>' "$3/wer_$lmwt"
