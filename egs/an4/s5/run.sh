#!/usr/bin/env bash
# Trains a recogniser on clean AN4, and decodes the test set in noise, four ways.

stage=0
nj=2
minutes=20
help_message="Usage: KALDI_ROOT=... ./run.sh [options] <an4-dir> <train-noise-dir> <test-noise-dir>
  --stage N     # where to start (default 0)
  --nj N        # number of jobs (default 2)
  --minutes N   # time given to mf-adapt (default 20)"

# shellcheck source=/dev/null
. ./path.sh
# shellcheck source=/dev/null
. ./cmd.sh
for folder in steps utils; do
  ln -sfn "$KALDI_ROOT/egs/wsj/s5/$folder" $folder
done
# shellcheck source=/dev/null
. utils/parse_options.sh
[ $# -eq 3 ] || { echo "$help_message" >&2; exit 1; }
set -e -o pipefail
train=(--nj "$nj" --cmd "${train_cmd:?}")
decode=(--nj "$nj" --cmd "${decode_cmd:?}" --config conf/decode.config)

# make_features <conf> <data-dir> <new-data-dir>
make_features() {
  utils/copy_data_dir.sh "$2" "$3"
  steps/make_mfcc.sh "${train[@]}" --mfcc-config "conf/$1.conf" "$3"
  steps/compute_cmvn_stats.sh "$3"
  utils/validate_data_dir.sh "$3"
}

if [ "$stage" -le 0 ]; then
  local/prepare.py "$1"
  for part in train test; do utils/fix_data_dir.sh data/$part; done
  utils/prepare_lang.sh data/local/dict "<UNK>" data/local/lang data/lang
  fstcompile --isymbols=data/lang/words.txt --osymbols=data/lang/words.txt data/local/G.txt |
    fstarcsort > data/lang/G.fst
  mf-mix-noise --noise="$3" --noise-part=second-half data/test data/noisy
fi

if [ "$stage" -le 1 ]; then
  make_features mfcc_plain data/train data/train_mfcc
  steps/train_mono.sh "${train[@]}" data/train_mfcc data/lang exp/mono
  steps/align_si.sh "${train[@]}" data/train_mfcc data/lang exp/mono exp/mono_ali
  steps/train_deltas.sh --cmd "$train_cmd" 1800 9000 data/train_mfcc data/lang exp/mono_ali exp/tri1
  utils/mkgraph.sh data/lang exp/tri1 exp/tri1/graph
fi

if [ "$stage" -le 2 ]; then
  make_features mfcc_plain data/test data/test_mfcc
  steps/decode.sh "${decode[@]}" exp/tri1/graph data/test_mfcc exp/tri1/decode_clean
  make_features mfcc_plain data/noisy data/noisy_mfcc
  steps/decode.sh "${decode[@]}" exp/tri1/graph data/noisy_mfcc exp/tri1/decode_unprocessed
fi

if [ "$stage" -le 3 ]; then
  make_features mfcc data/noisy data/noisy_reconstructed
  steps/decode.sh "${decode[@]}" exp/tri1/graph data/noisy_reconstructed exp/tri1/decode_reconstructed
fi

if [ "$stage" -le 4 ]; then
  utils/copy_data_dir.sh data/noisy data/noisy_fbank
  steps/make_fbank.sh "${train[@]}" --fbank-config conf/fbank_plain.conf data/noisy_fbank
  mf_compute_masks.sh "${train[@]}" --feat-config conf/mfcc.conf data/noisy_fbank
  mf_decode.sh "${decode[@]}" --feat-config conf/mfcc.conf \
    exp/tri1/graph data/noisy_fbank exp/tri1/decode_marginalised
fi

if [ "$stage" -le 5 ]; then
  $train_cmd exp/adapt/adapt.log \
    mf-adapt --config=conf/mfcc.conf --noise="$2" --minutes="$minutes" --model-dir=exp/tri1 \
    "--ali=ark:gunzip -c exp/tri1/ali.*.gz|" data/train exp/adapt/mask.npz
fi

if [ "$stage" -le 6 ]; then
  make_features mfcc_adapted data/noisy data/noisy_adapted
  steps/decode.sh "${decode[@]}" exp/tri1/graph data/noisy_adapted exp/tri1/decode_adapted
fi

for way in clean unprocessed reconstructed marginalised adapted; do
  echo "$(grep WER exp/tri1/decode_$way/wer_15) exp/tri1/decode_$way"
done
