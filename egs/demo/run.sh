#!/usr/bin/env bash
# Adds noise to ten synthetic utterances, and recognises them with and without kaldi_mf.
# Usage: egs/demo/run.sh [<work-dir>]
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
toy=$here/toy
work=${1:-$here/work}
quiet=(--print-args=false --verbose=-1)
mkdir -p "$work/noise"

python3 "$here/make_noise.py" "$work/noise"
mf-mix-noise "${quiet[@]}" --noise="$work/noise" --snrs=20,15,10 "$toy" "$work/noisy"

recognise() {
  local name=$1
  shift
  mf-compute-mfcc-feats "${quiet[@]}" --config="$toy/mfcc.conf" "$@" \
    "scp:$work/noisy/wav.scp" "ark:$work/$name.ark"
  printf '%-18s' "$name:"
  mf-decode --print-args=false --utt2spk="ark:$work/noisy/utt2spk" --ref="$work/noisy/text" \
    "$toy" "ark:$work/$name.ark" "ark,t:$work/$name.txt" 2>&1 | grep -o -E '(%WER|ERROR).*'
}

recognise unprocessed --reconstruct=none
recognise reconstructed
mf-plot "${quiet[@]}" --config="$toy/mfcc.conf" "scp:$work/noisy/wav.scp" "$work/picture.png"
echo "Features: $work/reconstructed.ark"
echo "Picture:  $work/picture.png"
