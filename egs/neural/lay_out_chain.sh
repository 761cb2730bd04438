#!/usr/bin/env bash
# Sets out the benchmark's chain model in the current directory as Kaldi's scripts would have:
# exp/chain, exp/chain_online, exp/ivectors and conf/mfcc_hires.conf.
set -eu
[ $# -eq 1 ] || { echo "Usage: $0 <model-dir>" >&2; exit 1; }
model=$(cd "$1" && pwd)

mkdir -p conf exp/{chain,chain_online/conf,ivectors/conf}
cat "$model/mfcc.conf" > conf/mfcc_hires.conf
for dir in exp/chain{,_online}; do
  ln -sf "$model"/{final.mdl,HCLG.fst,words.txt,global_cmvn.stats} "$dir"
  echo 3 > "$dir/frame_subsampling_factor"
  : > "$dir/cmvn_opts"
  touch "$dir/online_cmvn"
done

echo 10 > exp/ivectors/ivector_period
cat > exp/ivectors/conf/ivector_extractor.conf << END
--cmvn-config=/dev/null
--splice-config=$model/ivector/splice.conf
--lda-matrix=$model/ivector/final.mat
--global-cmvn-stats=$model/ivector/global_cmvn.stats
--diag-ubm=$model/ivector/final.dubm
--ivector-extractor=$model/ivector/final.ie
--online-cmvn-iextractor=true
END
cat > exp/chain_online/conf/online.conf << END
--feature-type=mfcc
--mfcc-config=conf/mfcc_hires.conf
--ivector-extraction-config=exp/ivectors/conf/ivector_extractor.conf
--cmvn-config=/dev/null
--global-cmvn-stats=$model/global_cmvn.stats
END
