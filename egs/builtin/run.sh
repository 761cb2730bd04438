#!/usr/bin/env bash
# Trains the built-in models. Run it again after an interruption: it skips what is finished,
# and the networks resume from their checkpoints. docs/builtin.md says where the data comes from.
set -euo pipefail
if [ $# -lt 1 ]; then
  echo "Usage: $0 <work-dir> <the options of prepare.py>" >&2
  exit 1
fi
here=$(dirname "$0")
work=$1
models=$work/models
python3 "$here/prepare.py" "$@"
[ -f "$work/rooms/199-3.wav" ] || python3 "$here/shoeboxes.py" "$work/rooms"
mkdir -p "$models"

# make_model <file> <command...>
make_model() {
  [ -f "$1" ] || "${@:2}" --portable "$1"
}

for rate in 8 16; do
  front=("--sample-frequency=${rate}000" --allow-downsample)
  for type in gmm hmm; do
    make_model "$models/$type-${rate}k.npz" \
      mf-train-prior "${front[@]}" --type=$type --input=wav "scp:$work/read/wav.scp"
  done
  make_model "$models/bayes-${rate}k.npz" \
    mf-train-mask "${front[@]}" --type=bayes --noise="$work/noise" "$work/read"
done

# stage <name> <flags...>: each goes on from the one before, and ends with a usable network.
network=
stage() {
  make_model "$work/$1.npz" mf-train-mask --noise="$work/noise" --rooms="$work/rooms" \
    --checkpoint="$work/$1.checkpoint" --mask-model="$network" "${@:2}" "$work/speech"
  network=$work/$1.npz
}

# ship <name>: the last stage's network becomes that model.
ship() {
  cp "$network" "$models/$1.npz"
}

stage stage1 --steps=2500 --learning-rate=0.004
stage stage2 --steps=4400 --learning-rate=0.003 --seed=1
stage stage3 --steps=700 --learning-rate=0.002 --seed=4
stage stage4 --steps=10500 --learning-rate=0.0015 --seed=5
stage stage5 --steps=2400 --learning-rate=0.0012 --seed=8
ship neural-0.2

network=$work/stage4.npz
stage online1 --online --steps=750 --learning-rate=0.001 --seed=2
stage online2 --online --steps=2200 --learning-rate=0.0015 --seed=9
stage online3 --online --steps=2500 --learning-rate=0.001 --seed=13
ship neural-online-0.2

network=
stage fast1 --architecture=fast --steps=4800 --learning-rate=0.002 --seed=6
stage fast2 --teacher="$work/stage4.npz" --steps=2600 --learning-rate=0.002 --seed=10
ship neural-fast-0.2
stage fast-online --online --steps=1200 --learning-rate=0.0015 --seed=7
ship neural-online-fast-0.2
echo "Copy $models/*.npz to kaldi_mf/models/"
