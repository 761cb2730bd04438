#!/usr/bin/env bash
# Runs a program that writes features, so that its failure cannot go unnoticed.
#
# steps/make_mfcc.sh pipes into copy-feats and sees only the status of that, so a job that died
# half-way would pass. A broken last entry makes copy-feats fail, and with it the step.
"$@" && exit 0
status=$?
if [ "${*: -1}" = ark:- ] && [ -p /dev/stdout ] && [ "$status" -ne 141 ]; then
  printf '%s-failed \0B' "$(basename "$1")"
fi
exit "$status"
