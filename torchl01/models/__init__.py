"""The models that `torchl01 fit` writes: their files, and their use from Python."""
