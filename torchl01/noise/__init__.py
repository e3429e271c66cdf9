"""The label model: a softmax classifier that expects wrong labels.

It estimates the probability that each label is right. The heads choose and weigh their rows by
that, and the audit ranks by it. It never serves as a head's own model. Begin at `analysis.py`.
"""
