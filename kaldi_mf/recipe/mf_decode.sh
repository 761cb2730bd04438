#!/usr/bin/env bash
# shellcheck source-path=SCRIPTDIR
# shellcheck disable=SC2034 # decode_gmm.sh and decode_nnet3.sh use the options.

nj=4
cmd=run.pl
feat_config=
marginalise=uncertainty
# The next three default as in Kaldi's step for the model's kind.
acwt=
beam=
lattice_beam=
max_active=7000
min_active=200
scoring_opts=
skip_scoring=false
# For GMMs.
likes_opts=
transform_dir=
first_beam=10.0
first_max_active=2000
silence_weight=0.01
fmllr_update_type=full
# For nnet3 models.
mask_exponents=
online_ivector_dir=
post_decode_acwt=
frames_per_chunk=50
extra_left_context=0
extra_right_context=0
extra_left_context_initial=-1
extra_right_context_final=-1
help_message="Usage: $(basename "$0") [options] <graph-dir> <data-dir> <decode-dir>
Decodes with the noisy cells marginalised. It stands in for steps/decode.sh, steps/decode_fmllr.sh
and steps/nnet3/decode.sh. The model is in the parent of <decode-dir>. The data holds plain log-Mel
features, and masks from mf_compute_masks.sh; for an nnet3 model, wav.scp is enough.
  --feat-config FILE        # the conf file of the model's features; by default it is looked for
  --marginalise NAME        # uncertainty (default) or none; for GMMs also plain, bounded or soft
  --nj N                    # number of jobs, at most that of the speakers (default 4)
  --cmd CMD                 # run.pl (default), queue.pl or slurm.pl, with options
  --config, --acwt, --beam, --lattice-beam, --max-active, --min-active, --scoring-opts,
  --skip-scoring            # as in Kaldi's steps
For GMMs:
  --likes-opts STRING       # further options of mf-gmm-compute-likes
  --transform-dir, --first-beam, --first-max-active, --silence-weight, --fmllr-update-type
                            # as in Kaldi's steps
For nnet3 and chain models:
  --online-ivector-dir DIR  # any i-vectors of the model's extractor. Only their settings are used
  --mask-exponents LIST     # one pass of the model for each (default '0.25 0.5 0.75')
  --post-decode-acwt, --frames-per-chunk, --extra-{left,right}-context,
  --extra-left-context-initial, --extra-right-context-final
                            # as in steps/nnet3/decode.sh"

. "$(dirname "$0")/steps_common.sh"
if [ $# -ne 3 ]; then
  echo "$help_message" >&2
  exit 1
fi

graph=$1
data=$2
dir=$3
model=$(dirname "$dir")
part=$data/split$nj/JOB
require "$graph/HCLG.fst" "$model/final.mdl" ${feat_config:+"$feat_config"}

if [ -f "$graph/num_pdfs" ]; then
  graph_pdfs=$(< "$graph/num_pdfs")
  model_pdfs=$(am-info --print-args=false "$model/final.mdl" | awk '/pdfs/ {print $NF}')
  [ "$graph_pdfs" -eq "$model_pdfs" ] ||
    fail "$graph is for a model with $graph_pdfs pdfs, but $model/final.mdl has $model_pdfs"
fi

if grep -q -F '<Nnet3>' "$model/final.mdl"; then
  . "$(dirname "$0")/decode_nnet3.sh"
else
  . "$(dirname "$0")/decode_gmm.sh"
fi
latgen=(latgen-faster-mapped --acoustic-scale="$acwt" --allow-partial=true
  --min-active="$min_active" --word-symbol-table="$graph/words.txt")
beams=(--max-active="$max_active" --beam="$beam" --lattice-beam="$lattice_beam")

mkdir -p "$dir/log"
# By speaker, so that CMVN, fMLLR and i-vectors do not depend on the number of jobs.
utils/split_data.sh "$data" "$nj"
rm -f "$dir"/lat.*.gz
echo "$nj" > "$dir/num_jobs"
decode

if ! $skip_scoring; then
  [ -x local/score.sh ] || fail "no local/score.sh; pass --skip-scoring true"
  # shellcheck disable=SC2086
  local/score.sh --cmd "$cmd" $scoring_opts "$data" "$graph" "$dir"
fi
