#!/usr/bin/env bash
# Trains the built-in models. Run it again after an interruption: it skips what is finished,
# and the networks resume from their checkpoints. docs/training.md says where the data comes from.
set -euo pipefail
if [ $# -lt 3 ]; then
  echo "Usage: $0 <work-dir> <noise-dir> <librispeech-dir>..." >&2
  exit 1
fi
work=$1
models=$work/models
[ -d "$work/noise" ] || python3 "$(dirname "$0")/prepare.py" --librispeech "${@:3}" --noise "$2" "$work"
mkdir -p "$models"

# make_model <name> <command...>
make_model() {
  [ -f "$models/$1.npz" ] || "${@:2}" --portable "$models/$1.npz"
}

for rate in 8 16; do
  front=("--sample-frequency=${rate}000" --allow-downsample)
  for type in gmm hmm; do
    make_model $type-${rate}k \
      mf-train-prior "${front[@]}" --type=$type --input=wav "scp:$work/read/wav.scp"
  done
  make_model bayes-${rate}k mf-train-mask "${front[@]}" --type=bayes --noise="$work/noise" "$work/read"
done

network=(mf-train-mask --compile --noise="$work/noise" "$work/speech")
offline=(--steps=10000 --checkpoint="$work/neural.checkpoint")
[ -f "$work/trained.npz" ] || "${network[@]}" "${offline[@]}" --portable "$work/trained.npz"
# The checkpoint is finished, so this only sharpens it.
make_model neural "${network[@]}" "${offline[@]}" --sharpen=1.3
[ -f "$work/causal.npz" ] || "${network[@]}" --steps=3000 --checkpoint="$work/causal.checkpoint" \
  --online --mask-model="$work/trained.npz" --learning-rate=0.003 --portable "$work/causal.npz"
make_model neural-online "${network[@]}" --steps=2800 --checkpoint="$work/online.checkpoint" \
  --online --mask-model="$work/causal.npz" --learning-rate=0.002 --seed=1 --sharpen=1.3
echo "Copy $models/*.npz to kaldi_mf/models/"
