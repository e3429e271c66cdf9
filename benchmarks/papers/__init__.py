"""The three papers' experiments, beside scikit-learn. docs/papers.md describes the protocol."""
