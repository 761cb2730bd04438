#!/usr/bin/env bash
# split_scp.pl <table> <part>...
lines=$(wc -l < "$1") parts=$(($# - 1)) index=0
for part in "${@:2}"; do
  sed -n "$((lines * index / parts + 1)),$((lines * ++index / parts))p" "$1" > "$part"
done
