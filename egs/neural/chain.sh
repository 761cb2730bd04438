#!/usr/bin/env bash
# Word error rates of the benchmark's chain model, offline and through the online2 decoder.
set -e -o pipefail
[ $# -eq 3 ] || { echo "Usage: KALDI_ROOT=... $0 <model-dir> <data-dir> <work-dir>" >&2; exit 1; }
here=$(cd "$(dirname "$0")" && pwd)
model=$(cd "$1" && pwd)
mkdir -p "$3/data"
cp "$2"/{wav.scp,text,utt2spk,spk2utt} "$3/data"
cd "$3"
cp "$here/../an4/s5/path.sh" .
ln -sfn "$KALDI_ROOT/egs/wsj/s5/utils" utils
# shellcheck source=/dev/null
. ./path.sh
"$here/lay_out_chain.sh" "$model"

# offline <name> <data-dir> <options of mf_decode.sh...>
offline() {
  mf_decode.sh --nj 1 --beam 12 --lattice-beam 0.5 --frames-per-chunk 150 --skip-scoring true \
    --online-ivector-dir exp/ivectors "${@:3}" exp/chain "$2" "exp/chain/$1" > "$1.log"
  lattice-best-path --lm-scale=10 "ark:gunzip -c exp/chain/$1/lat.1.gz|" ark,t:- 2>> "$1.log" |
    utils/int2sym.pl -f 2- exp/chain/words.txt > "$1"
}

# online <name> <strength>
online() {
  mf-enhance --online=true --strength="$2" scp:data/wav.scp ark:- 2> "$1.log" |
    online2-wav-nnet3-latgen-faster --config=exp/chain_online/conf/online.conf \
      --frame-subsampling-factor=3 --acoustic-scale=1 --beam=12 --lattice-beam=0.5 \
      exp/chain/{final.mdl,HCLG.fst} ark:data/spk2utt ark,s,cs:- ark:- 2>> "$1.log" |
    lattice-best-path ark:- ark,t:- 2>> "$1.log" |
    utils/int2sym.pl -f 2- exp/chain/words.txt > "$1"
}

cp -R data/. data_gentle
mf-enhance scp:data/wav.scp ark,scp:data_gentle/wav.ark,data_gentle/wav.scp 2> enhance.log

offline unprocessed data --marginalise none
offline gentle data_gentle --marginalise none
offline enhanced data --mask-exponents 1
offline one_pass data --mask-exponents 0.5
offline marginalised data
"$here/report.py" data/text unprocessed=unprocessed "strength 0.5=gentle" \
  "strength 1=enhanced" "exponent 0.5=one_pass" marginalised=marginalised

online online_unprocessed 0
online online_enhanced 1
"$here/report.py" data/text "online2=online_unprocessed" "online2, strength 1=online_enhanced"
