#!/usr/bin/env bash
# shellcheck source-path=SCRIPTDIR

nj=4
cmd=run.pl
feat_config=
marginalise=uncertainty
likes_opts=
acwt=0.083333
beam=13.0
lattice_beam=6.0
max_active=7000
scoring_opts=
skip_scoring=false
help_message="Usage: $(basename "$0") [options] <graph-dir> <fbank-data-dir> <decode-dir>
Decodes as steps/decode.sh does, with the drowned cells integrated out. The model is in the
parent of <decode-dir>. The data holds plain log-Mel features, and masks from mf_compute_masks.sh.
  --feat-config FILE   # the model's mfcc.conf or fbank.conf
  --marginalise NAME   # none, plain, bounded, soft or uncertainty (default)
  --likes-opts STRING  # further options of mf-gmm-compute-likes
  --nj N               # number of jobs, at most that of the speakers (default 4)
  --cmd CMD            # run.pl (default), queue.pl or slurm.pl, with options
  --config, --acwt, --beam, --lattice-beam, --max-active, --scoring-opts, --skip-scoring
                       # as in steps/decode.sh"

. "$(dirname "$0")/steps_common.sh"
if [ $# -ne 3 ]; then
  echo "$help_message" >&2
  exit 1
fi

graph=$1
data=$2
dir=$3
model=$(dirname "$dir")
require "$graph/HCLG.fst" "$model/final.mdl" "$data/feats.scp" "$data/masks.scp" \
  ${feat_config:+"$feat_config"}
# mf-gmm-compute-likes itself finds a conf file that lies with the model.
if [ ! -f "$model/mfcc.conf" ] && [ ! -f "$model/fbank.conf" ]; then
  find_feat_config "$likes_opts" {"$data"/,}conf/mfcc.conf
fi
mkdir -p "$dir/log"
# By speaker, so that CMVN does not depend on the number of jobs.
utils/split_data.sh "$data" "$nj"
part=$data/split$nj/JOB
rm -f "$dir"/lat.*.gz
echo "$nj" > "$dir/num_jobs"

# shellcheck disable=SC2086
run_jobs "$cmd" "$nj" "$dir/log/decode.JOB.log" \
  mf-gmm-compute-likes ${feat_config:+"--config=$feat_config"} --marginalise="$marginalise" \
  --utt2spk="ark:$part/utt2spk" $likes_opts \
  "$model" "scp:$part/feats.scp" "scp:$data/masks.scp" ark:- '|' \
  latgen-faster-mapped --max-active="$max_active" --beam="$beam" --lattice-beam="$lattice_beam" \
  --acoustic-scale="$acwt" --allow-partial=true --word-symbol-table="$graph/words.txt" \
  "$model/final.mdl" "$graph/HCLG.fst" ark:- "ark:|gzip -c > $dir/lat.JOB.gz"

if ! $skip_scoring; then
  [ -x local/score.sh ] || fail "no local/score.sh; pass --skip-scoring true"
  # shellcheck disable=SC2086
  local/score.sh --cmd "$cmd" $scoring_opts "$data" "$graph" "$dir"
fi
