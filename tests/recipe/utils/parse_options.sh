# shellcheck shell=bash
while [[ ${1:-} == --* ]]; do
  option=${1#--}
  option=${option//-/_}
  declare -p "$option" > /dev/null || exit 1
  printf -v "$option" %s "$2"
  shift 2
done
