#!/usr/bin/env bash
# split_data.sh <data> <n>: by speaker.
for job in $(seq "$2"); do
  part=$1/split$2/$job
  mkdir -p "$part"
  awk -v n="$2" -v job="$job" '(NR - 1) % n == job - 1' "$1/spk2utt" > "$part/spk2utt"
  [ ! -f "$1/segments" ] || cp "$1/wav.scp" "$part"
  for table in utt2spk feats.scp "$([ -f "$1/segments" ] && echo segments || echo wav.scp)"; do
    [ ! -f "$1/$table" ] ||
      awk 'NR == FNR {for (i = 2; i <= NF; i++) mine[$i]; next} $1 in mine' \
        "$part/spk2utt" "$1/$table" > "$part/$table"
  done
done
