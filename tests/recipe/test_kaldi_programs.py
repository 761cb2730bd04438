"""Our archives and steps against Kaldi's own programs. These need none of its scripts."""

from pathlib import Path

from support import assert_same_tables, read_ark

FBANK = "mf-compute-fbank-feats --reconstruct=none scp:data/wav.scp ark,scp:fbank,data/feats.scp"


def test_kaldi_reads_our_features_and_audio_and_we_read_its_own(recipe):
    recipe(
        "PATH=${PATH##*/recipe:}; plain='--dither=0 --config=conf/mfcc.conf';"
        "mf-enhance scp:data/wav.scp ark,scp:wav.ark,wav.scp;"
        "compute-mfcc-feats $plain scp:wav.scp ark:kaldis;"
        "wav-copy ark:wav.ark ark:- | mf-compute-mfcc-feats $plain --reconstruct=none ark:- ark:- |"
        "copy-feats ark:- ark:ours"
    )
    assert_same_tables(read_ark("ours"), read_ark("kaldis"), atol=0.01)


def test_a_gmm_decodes_through_kaldi_as_through_our_decoder(recipe):
    recipe(
        f"{FBANK}; mf_compute_masks.sh --nj 3 data;"
        "mf_decode.sh --nj 2 --acwt 0.066667 --beam 20 --skip-scoring true exp/toy data exp/toy/a;"
        "lattice-best-path --lm-scale=15 'ark:gunzip -c exp/toy/a/lat.*.gz|' ark,t:kaldis;"
        "mf-gmm-compute-likes --utt2spk=ark:data/utt2spk exp/toy ark:fbank scp:data/masks.scp ark:-"
        "| mf-decode --loglikes exp/toy ark:- ark,t:ours"
    )
    words = dict(line.split()[::-1] for line in Path("exp/toy/words.txt").read_text().splitlines())
    kaldis, ours = (Path(name).read_text().split() for name in ("kaldis", "ours"))
    assert [words.get(token, token) for token in kaldis] == ours and len(ours) > 40


def test_a_gmm_refuses_another_models_graph_and_options(recipe):
    step = "mf_decode.sh {} exp/toy data exp/toy/a"
    assert "is a GMM" in recipe(step.format("--online-ivector-dir exp/i"), succeeds=False)
    Path("exp/toy/num_pdfs").write_text("1234\n")
    assert "a model with 1234 pdfs" in recipe(step.format(""), succeeds=False)
