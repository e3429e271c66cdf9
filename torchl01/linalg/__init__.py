"""Linear algebra that knows no SVM."""
