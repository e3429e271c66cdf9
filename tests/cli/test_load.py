"""`torchl01.load` agrees with `torchl01 predict`."""

import lzma
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from PIL import Image

import torchl01
from tests.helpers import blobs, read_csv
from torchl01.cli import main

HERE = Path(__file__).parent


def predicted(path, checkpoint):
    main(["predict", str(path), "--ckpt_path", str(checkpoint), "--plain_csv", "--output", "p.csv"])
    table = read_csv("p.csv")
    chances = [[float(row[name]) for name in row if name.startswith("p_")] for row in table]
    return table, torch.tensor(chances)


@pytest.mark.filterwarnings("ignore:this model is uncalibrated")
@pytest.mark.parametrize("made", ["by a config", "by a path", "in format 1"])
def test_a_model_of_images_takes_paths_pictures_and_pixels(project, weights, made):
    checkpoint = project.checkpoint if made == "by a config" else Path("model.ckpt")
    if made == "by a path":
        main(["fit", str(project.images), *weights])
    elif made == "in format 1":
        checkpoint.write_bytes(lzma.decompress((HERE / "format-1.ckpt.xz").read_bytes()))
    model, (table, chances) = (
        torchl01.load(checkpoint),
        predicted(project.images / "test", checkpoint),
    )
    paths = [row["file"] for row in table]
    pictures = [Image.open(path).copy() for path in paths]
    for inputs in paths, pictures, list(map(np.asarray, pictures)):
        torch.testing.assert_close(model.predict_proba(inputs), chances, atol=1e-4, rtol=0)
        assert model.predict(inputs[0]) == model.classes[model.predict_proba(inputs)[0].argmax()]
    assert model.predict([]) == []
    with pytest.raises(ValueError, match="an image must be a path"):
        model.predict(torch.zeros(2, 3, 24, 24))


def test_a_model_of_a_table_finds_its_columns_by_name():
    x, labels = blobs()
    frame = pandas.DataFrame(x.numpy(), columns=list("abcdef"))
    frame.assign(label=np.array(["cat", "dog", "eel"])[labels]).to_csv("rows.csv", index=False)
    main(["fit", "rows.csv"])
    model, (table, chances) = torchl01.load("model.ckpt"), predicted("rows.csv", "model.ckpt")
    assert model.classes == ["cat", "dog", "eel"]
    for inputs in x, x.double().numpy(), x.tolist(), pandas.read_csv("rows.csv").iloc[:, ::-1]:
        torch.testing.assert_close(model.predict_proba(inputs), chances, atol=1e-5, rtol=0)
        assert model.predict(inputs) == [row["class"] for row in table]
    assert model.predict(x[0]) == table[0]["class"]
    with pytest.raises(ValueError, match="lack the model's column 'c'"):
        model.predict(frame.drop(columns="c"))
    with pytest.raises(ValueError, match="takes rows of 6 features"):
        model.predict("a text")


def test_the_first_format_of_embeddings_opens():
    model = torchl01.load(HERE / "embeddings-format-1.ckpt")
    np.save("x.npy", blobs(columns=model.head.in_features)[0])
    _, chances = predicted("x.npy", HERE / "embeddings-format-1.ckpt")
    torch.testing.assert_close(model.predict_proba(np.load("x.npy")), chances, atol=1e-5, rtol=0)


def test_values_that_float32_would_join_stay_apart():
    labels = ["early", "late"] * 30
    frame = pandas.DataFrame({"at": [1700000000, 1700000007] * 30, "b": np.sin(np.arange(60))})
    frame.assign(label=labels, at=frame["at"] + np.arange(60) % 4 // 2).to_csv("t.csv", index=False)
    main(["fit", "t.csv"])
    main(["export", "model.ckpt", "--output", "model.pt2"])
    exported = torch.export.load("model.pt2").module()(torch.tensor(frame.to_numpy()))
    assert exported.argmax(1).tolist() == [0, 1] * 30
    assert torchl01.load("model.ckpt").predict(frame) == labels
    assert [row["class"] for row in predicted("t.csv", "model.ckpt")[0]] == labels


def test_a_model_is_tested_on_the_column_that_it_was_fitted_on(capsys):
    x, labels = blobs(spread=5)
    frame = pandas.DataFrame(x.numpy()).add_prefix("f")
    frame.assign(kind=labels, label=[f"c{row // 100}" for row in range(len(x))]).to_csv("t.csv")
    main(["fit", "t.csv", "--label_column", "kind"])
    main(["test", "t.csv", "--ckpt_path", "model.ckpt"])
    assert "\nAccuracy: 100.0%" in capsys.readouterr().out
