#!/usr/bin/env bash
# Trains network 0.3, starting from 0.2. Run it again after an interruption: it skips what is
# finished, and resumes from checkpoints. docs/builtin.md says where the data comes from.
set -euo pipefail
if [ $# != 2 ]; then
  echo "Usage: $0 <sources-dir> <work-dir>" >&2
  exit 1
fi
here=$(dirname "$0")
from=$1
work=$2

python3 "$here/prepare.py" "$work" \
  --librispeech "$from/librispeech_train-clean-100" "$from/train-clean-5" \
  --speechocean "$from/speechocean762" --common-voice "$from/cv-en" "$from/cv-6.1" \
  --words "$from/arabic-speech-commands/dataset" --esc50 "$from/esc50" \
  --noise "$from/noise/train" "$from/free-music/mp3" "$from/berlin_noise/audio" \
  "$from/arabic-speech-commands/background_noise"
[ -f "$work/rooms/199-3.wav" ] || python3 "$here/shoeboxes.py" "$work/rooms"
python3 "$here/measured_rooms.py" "$work/rooms" \
  "$from/IR-Library/Rooms" "$from/IR-Library/Enclosed Spaces/Automobiles"

# stage <name> <flags...>: network 0.2 grows the layers for --keep=nearest, and all layers learn.
stage() {
  [ -f "$work/$1.npz" ] || mf-train-mask --noise="$work/noise" --rooms="$work/rooms" --portable \
    --checkpoint="$work/$1.checkpoint" --mask-model=0.2 --grow "${@:2}" "$work/speech" "$work/$1.npz"
}

# further <script> <name> <start> <flags...>: by one of this folder's scripts.
further() {
  [ -f "$work/$2.npz" ] || python3 "$here/$1" "${@:4}" "$work" "$work/$3.npz" "$work/$2.npz"
}

stage offline1 --steps=3000 --learning-rate=0.0015 --seed=19
further train_through.py offline2 offline1 --steps=1300 --learning-rate=0.001 --seed=21
further train_part.py offline-all offline2 --keep=all --average-with=0.2 \
  --steps=2000 --learning-rate=0.0006 --seed=25
further train_part.py offline-nearest offline2 --keep=nearest \
  --steps=2000 --learning-rate=0.001 --seed=27
further train_part.py offline-all2 offline-all --keep=all --last \
  --steps=800 --learning-rate=0.0003 --seed=29
python3 "$here/join.py" "$work" "$work/neural-0.3.npz" \
  --all "$work"/offline-{all,all2}.npz --nearest "$work/offline-nearest.npz"

stage online1 --online --steps=3000 --learning-rate=0.0015 --seed=20
further train_through.py online2 online1 --online --steps=500 --learning-rate=0.0007 --seed=22
further train_part.py online-all online2 --online --keep=all --average-with=0.2 \
  --steps=2600 --learning-rate=0.001 --seed=26
further train_part.py online-nearest online2 --online --keep=nearest \
  --steps=1300 --learning-rate=0.001 --seed=28
further train_part.py online-all2 online-all --online --keep=all --last \
  --steps=1000 --learning-rate=0.0004 --seed=31
further train_part.py online-nearest2 online-nearest --online --keep=nearest --last \
  --steps=2300 --learning-rate=0.001 --seed=30
python3 "$here/join.py" --online "$work" "$work/neural-online-0.3.npz" \
  --all "$work"/online-{all,all2}.npz --nearest "$work/online-nearest2.npz"
echo "Copy $work/neural-*.npz to kaldi_mf/models/"
