#!/usr/bin/env bash
# run.pl JOB=1:<n> <log> <command...>
jobs=${1#JOB=1:} log=$2 command=
for word in "${@:3}"; do
  [[ $word == *" "* ]] && word=\"$word\"
  command+="$word "
done
mkdir -p "$(dirname "$log")"
for job in $(seq "$jobs"); do
  bash -c "${command//JOB/$job}" > "${log//JOB/$job}" 2>&1 || exit 1
done
