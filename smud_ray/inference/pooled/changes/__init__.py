"""Each kind of change proposes hypotheses, and one rule picks among them."""
