"""From stored features to a model's input: CMVN, deltas, LDA and fMLLR."""
