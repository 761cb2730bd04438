#!/usr/bin/env bash
# Makes every figure of docs/papers.md. It needs no Kaldi, and keeps what it has finished.
set -euo pipefail
if [ $# -lt 4 ]; then
  echo "Usage: $0 <data> <fsdd-recordings> <music> <work-dir> [first stage [last stage]]" >&2
  exit 1
fi
here=$(dirname "$0")
data=$1 work=$4 first=${5:-0} last=${6:-5}
stages=(prepare hmm_reconstruction chi2_mask bayes_mask mask_probabilities joint_em)

for stage in $(seq "$first" "$last"); do
  name=${stages[$stage]}
  echo "Stage $stage: $name"
  if [ "$name" = prepare ]; then
    python3 "$here/prepare.py" "$data" "$2" "$3" "$work"
  else
    python3 "$here/$name.py" "$data" "$work" | tee "$work/$name.md"
  fi
done
