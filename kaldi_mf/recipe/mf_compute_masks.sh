#!/usr/bin/env bash
# shellcheck source-path=SCRIPTDIR

nj=4
cmd=run.pl
feat_config=
input=wav
mask_opts=
help_message="Usage: $(basename "$0") [options] <data-dir> [<log-dir> [<mask-dir>]]
Computes masks, and lists them in <data-dir>/masks.scp.
  --feat-config FILE   # the recipe's fbank.conf or mfcc.conf; by default that in <data-dir>/conf
  --input wav|fbank    # from wav.scp (default), or from the log-Mel in feats.scp
  --mask-opts STRING   # further options of mf-compute-mask
  --nj N               # number of jobs (default 4)
  --cmd CMD            # run.pl (default), queue.pl or slurm.pl, with options"

. "$(dirname "$0")/steps_common.sh"
if [ $# -lt 1 ] || [ $# -gt 3 ]; then
  echo "$help_message" >&2
  exit 1
fi

data=$1
logdir=${2:-$data/log}
maskdir=${3:-$data/data}
name=masks_$(basename "$data")
list=$data/wav.scp
[ -f "$data/segments" ] && list=$data/segments
[ "$input" = wav ] || list=$data/feats.scp
require "$list" ${feat_config:+"$feat_config"}
if [ "$input" = wav ]; then
  find_feat_config "$mask_opts" "$data"/conf/{fbank,mfcc}.conf conf/{mfcc,fbank}.conf
else
  find_feat_config "$mask_opts" {"$data"/,}conf/"$input".conf
fi
mkdir -p "$logdir" "$maskdir"
maskdir=$(cd "$maskdir" && pwd)
split_table "$list" "$nj" "$logdir/$name.list"

source_args=("scp:$logdir/$name.list.JOB")
[ "$list" = "$data/segments" ] && source_args=("--segments=$logdir/$name.list.JOB" "scp:$data/wav.scp")
[ -f "$data/spk2warp" ] && source_args+=("--vtln-map=ark:$data/spk2warp" "--utt2spk=ark:$data/utt2spk")
[ -f "$data/utt2warp" ] && source_args+=("--vtln-map=ark:$data/utt2warp")

rm -f "$data/masks.scp"
# Never compressed: a mask's smallest values matter most.
# shellcheck disable=SC2086
run_jobs "$cmd" "$nj" "$logdir/$name.JOB.log" \
  mf-compute-mask ${feat_config:+"--config=$feat_config"} --input="$input" $mask_opts \
  "${source_args[@]}" "ark,scp:$maskdir/$name.JOB.ark,$maskdir/$name.JOB.scp"
join_scripts "$maskdir/$name" "$nj" "$data/masks.scp"
rm "$logdir/$name".list.*
echo "$(basename "$0"): wrote $data/masks.scp"
