"""The judge of labels. Begin at `judge.py`; `judgement.py` holds the record that it returns.

Its label model is a softmax classifier that expects wrong labels. It never predicts for a head.
"""
