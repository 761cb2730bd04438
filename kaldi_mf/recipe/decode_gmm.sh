# shellcheck shell=bash
# shellcheck disable=SC2034,SC2154 # mf_decode.sh sources this, and shares its variables.
# The part of mf_decode.sh for GMMs: it checks the inputs, and defines `decode`.

[ -z "$online_ivector_dir$mask_exponents$post_decode_acwt" ] ||
  fail "$model/final.mdl is a GMM, which takes no --online-ivector-dir, --mask-exponents or" \
    "--post-decode-acwt"
: "${acwt:=0.083333}" "${beam:=13.0}" "${lattice_beam:=6.0}"
require "$data/feats.scp" "$data/masks.scp" ${transform_dir:+"$transform_dir/trans.1"}

# mf-gmm-compute-likes itself finds a conf file that lies with the model.
if [ ! -f "$model/mfcc.conf" ] && [ ! -f "$model/fbank.conf" ]; then
  # The training logs name the data directory, where Kaldi's feature steps left a copy.
  trained_on=$(sed -n 's|.* scp:\([^ ]*\)/split[0-9]*/1/feats.scp .*|\1|p;q' \
    "$model/log/acc.1.1.log" 2> /dev/null || true)
  find_feat_config "$likes_opts" \
    ${trained_on:+"$trained_on/conf/mfcc.conf" "$trained_on/conf/fbank.conf"} {"$data"/,}conf/mfcc.conf
fi

# score_into <log name> <one more option of the scorer, or nothing> <command that reads the scores...>
score_into() {
  # shellcheck disable=SC2086
  run_jobs "$cmd" "$nj" "$dir/log/$1.JOB.log" \
    mf-gmm-compute-likes ${feat_config:+"--config=$feat_config"} --marginalise="$marginalise" \
    --utt2spk="ark:$part/utt2spk" ${2:+"$2"} $likes_opts \
    "$model" "scp:$part/feats.scp" "scp:$data/masks.scp" ark:- '|' "${@:3}"
}
lattices="ark:|gzip -c > $dir/lat.JOB.gz"

decode_once() {
  score_into decode "$1" "${latgen[@]}" "${beams[@]}" \
    "$model/final.mdl" "$graph/HCLG.fst" ark:- "$lattices"
}

# The transforms are fitted to the reconstruction, which the first pass writes out.
decode_with_fmllr() {
  local work=$dir/fmllr silence
  require "$graph/phones/silence.csl"
  silence=$(< "$graph/phones/silence.csl")
  local features=ark,s,cs:$work/feats.JOB
  local posteriors=(lattice-to-post --acoustic-scale="$acwt" ark:- ark:- '|'
    weight-silence-post "$silence_weight" "$silence" "$model/final.mdl" ark:- ark:-)
  local estimate=(--fmllr-update-type="$fmllr_update_type" --spk2utt="ark:$part/spk2utt"
    "$model/final.mdl")
  mkdir -p "$work"

  score_into decode_si "--write-model-input=ark:$work/feats.JOB" \
    "${latgen[@]}" --max-active="$first_max_active" --beam="$first_beam" --lattice-beam=6.0 \
    "$model/final.alimdl" "$graph/HCLG.fst" ark:- "ark:|gzip -c > $work/si_lat.JOB.gz"
  run_jobs "$cmd" "$nj" "$dir/log/fmllr_pass1.JOB.log" \
    gunzip -c "$work/si_lat.JOB.gz" '|' "${posteriors[@]}" '|' \
    gmm-post-to-gpost "$model/final.alimdl" "$features" ark:- ark:- '|' \
    gmm-est-fmllr-gpost "${estimate[@]}" "$features" ark,s,cs:- "ark:$work/first.JOB"

  # These lattices keep every alignment, because they are scored again below.
  score_into decode "--transforms=ark:$work/first.JOB" \
    "${latgen[@]}" "${beams[@]}" --determinize-lattice=false \
    "$model/final.mdl" "$graph/HCLG.fst" ark:- "ark:|gzip -c > $work/lat.JOB.gz"
  local adapted="transform-feats --utt2spk=ark:$part/utt2spk ark:$work/first.JOB $features ark:-"
  run_jobs "$cmd" "$nj" "$dir/log/fmllr_pass2.JOB.log" \
    lattice-determinize-pruned --acoustic-scale="$acwt" --beam=4.0 \
    "ark:gunzip -c $work/lat.JOB.gz|" ark:- '|' "${posteriors[@]}" '|' \
    gmm-est-fmllr "${estimate[@]}" "ark,s,cs:$adapted |" ark,s,cs:- "ark:$work/second.JOB" '&&' \
    compose-transforms --b-is-affine=true "ark:$work/second.JOB" "ark:$work/first.JOB" \
    "ark:$dir/trans.JOB"

  score_into acoustic_rescore "--transforms=ark:$dir/trans.JOB" \
    lattice-rescore-mapped "$model/final.mdl" "ark:gunzip -c $work/lat.JOB.gz|" ark,s,cs:- ark:- '|' \
    lattice-determinize-pruned --acoustic-scale="$acwt" --beam="$lattice_beam" ark:- "$lattices"
  rm -r "$work"
}

decode() {
  [ "$transform_dir" -ef "$dir" ] || rm -f "$dir"/trans.[0-9]*
  if [ -n "$transform_dir" ]; then
    decode_once "--transforms=ark:cat $transform_dir/trans.[0-9]*|"
  elif [ ! -f "$model/final.alimdl" ]; then
    decode_once ""
  elif [ "$marginalise" = none ] || [ "$marginalise" = uncertainty ]; then
    decode_with_fmllr
  else
    warn "--marginalise $marginalise cannot pass through fMLLR; decoding with final.alimdl alone"
    decode_once ""
  fi
}
