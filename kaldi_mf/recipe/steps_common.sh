# shellcheck shell=bash
# What the mf_*.sh steps share. Like Kaldi's own steps, they run from a recipe's directory.
# Source it after setting the defaults and help_message: it parses the step's options.

echo "$0 $*"
# shellcheck source=/dev/null
[ -f ./path.sh ] && . ./path.sh
# shellcheck source=/dev/null
. utils/parse_options.sh || exit 1
set -e -o pipefail

fail() {
  echo "$(basename "$0"): $*" >&2
  exit 1
}

warn() {
  echo "$(basename "$0"): WARNING: $*" >&2
}

require() {
  local file
  for file in "$@"; do
    [ -f "$file" ] || [ "$file" = /dev/null ] || fail "no such file $file"
  done
}

# find_feat_config <the job's further options> <conf file>...: sets feat_config to the first file
# that exists, unless the user has named one. Guessing Kaldi's defaults would ruin features silently.
find_feat_config() {
  local file
  [[ -n $feat_config || $1 == *--config=* ]] && return
  shift
  for file in "$@"; do
    if [ -f "$file" ]; then
      feat_config=$file
      echo "$(basename "$0"): using $file"
      return
    fi
  done
  fail "found none of $*; pass --feat-config FILE, or /dev/null for Kaldi's defaults"
}

# Prints the option that overrides a conf file which was written to make plain features.
undo_reconstruct_none() {
  if grep -q -e '^[^#]*--reconstruct=none' "${feat_config:-/dev/null}"; then
    echo --reconstruct=auto
  fi
}

# run_jobs <cmd> <nj> <log with JOB in it> <command...>: on failure, shows why.
run_jobs() {
  local cmd=$1 nj=$2 log=$3 job
  shift 3
  # shellcheck disable=SC2086 # $cmd holds a program and its options.
  $cmd JOB=1:"$nj" "$log" set -o pipefail '&&' "$@" && return
  for job in $(seq "$nj"); do
    grep -h -m 1 '^ERROR' "${log/JOB/$job}" >&2 || true
  done
  fail "a job failed; see ${log/JOB/*}"
}

# split_table <table> <nj> <prefix>: writes <prefix>.1 to <prefix>.<nj>.
split_table() {
  local parts=() job
  for job in $(seq "$2"); do parts+=("$3.$job"); done
  utils/split_scp.pl "$1" "${parts[@]}"
}

# join_scripts <prefix> <nj> <table>: the table appears whole or not at all.
join_scripts() {
  local job
  for job in $(seq "$2"); do cat "$1.$job.scp"; done > "$3.partial"
  mv "$3.partial" "$3"
}
