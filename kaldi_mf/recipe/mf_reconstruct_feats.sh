#!/usr/bin/env bash
# shellcheck source-path=SCRIPTDIR

nj=4
cmd=run.pl
feat_config=
output=fbank
reconstruct_opts=
help_message="Usage: $(basename "$0") [options] <fbank-data-dir> <new-data-dir> [<log-dir> [<feat-dir>]]
Copies a data directory, with its log-Mel features reconstructed and new CMVN statistics.
It uses <fbank-data-dir>/masks.scp if there is one, and otherwise estimates the masks.
  --feat-config FILE          # the features' conf file; for --output mfcc, the model's mfcc.conf.
                              # By default that in <fbank-data-dir>/conf, or else in conf
  --output fbank|mfcc|ff|ff+fbank
  --reconstruct-opts STRING   # further options of mf-reconstruct-feats
  --nj N                      # number of jobs (default 4)
  --cmd CMD                   # run.pl (default), queue.pl or slurm.pl, with options"

. "$(dirname "$0")/steps_common.sh"
if [ $# -lt 2 ] || [ $# -gt 4 ]; then
  echo "$help_message" >&2
  exit 1
fi

source_dir=$1
data=$2
logdir=${3:-$data/log}
featdir=${4:-$data/data}
name=reconstructed_$(basename "$data")
require "$source_dir/feats.scp" ${feat_config:+"$feat_config"}
kind=fbank
[ "$output" = mfcc ] && kind=mfcc
find_feat_config "$reconstruct_opts" {"$source_dir"/,}conf/$kind.conf
[ "$source_dir" -ef "$data" ] && fail "$data is the source; name a new directory"
grep -q -F "/$name." "$source_dir/feats.scp" && fail "$source_dir's features would be overwritten"
reconstruct_opts="$(undo_reconstruct_none) $reconstruct_opts"
masks=
[ -f "$source_dir/masks.scp" ] && masks=scp:$source_dir/masks.scp

utils/copy_data_dir.sh --validate-opts --no-wav "$source_dir" "$data"
rm -f "$data/feats.scp" "$data/cmvn.scp"
mkdir -p "$logdir" "$featdir"
featdir=$(cd "$featdir" && pwd)
split_table "$source_dir/feats.scp" "$nj" "$logdir/$name.list"

# shellcheck disable=SC2086
run_jobs "$cmd" "$nj" "$logdir/$name.JOB.log" \
  mf-reconstruct-feats ${feat_config:+"--config=$feat_config"} --output="$output" $reconstruct_opts \
  "scp:$logdir/$name.list.JOB" ${masks:+"$masks"} \
  "ark,scp:$featdir/$name.JOB.ark,$featdir/$name.JOB.scp"
join_scripts "$featdir/$name" "$nj" "$data/feats.scp"
rm "$logdir/$name".list.*
# As Kaldi's steps do, for the steps that follow.
if [ -f "$feat_config" ] && [ ! "$feat_config" -ef "$data/conf/$kind.conf" ]; then
  mkdir -p "$data/conf"
  cp "$feat_config" "$data/conf/$kind.conf"
fi
[ "$(wc -l < "$data/feats.scp")" = "$(wc -l < "$data/utt2spk")" ] || utils/fix_data_dir.sh "$data"
steps/compute_cmvn_stats.sh "$data" "$logdir" "$featdir"
echo "$(basename "$0"): wrote $data"
for stale in exp/*/ivectors_{"$(basename "$source_dir")","$(basename "$data")"}; do
  [ ! -d "$stale" ] || warn "$stale is of other features; extract the i-vectors again from $data"
done
