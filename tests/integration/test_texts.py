"""Texts, against sentence-transformers itself. The default model is downloaded."""

import csv
import itertools
import json
import lzma
import shlex
import shutil
from pathlib import Path

import onnxruntime
import pytest
import torch
from sentence_transformers import SentenceTransformer
from tokenizers import Tokenizer

import torchl01
from tests.helpers import read_csv, spying_on
from tests.integration.review import download, press
from torchl01.backbones.text_encoder import DEFAULT, MULTILINGUAL, TextEncoder
from torchl01.cli import main

TOPICS = {
    "food": ("soup", "bread", "cheese", "rice", "cake", "salad", "pasta", "stew"),
    "animals": ("dog", "horse", "eagle", "tiger", "mouse", "whale", "fox", "owl"),
    "tools": ("hammer", "drill", "saw", "wrench", "chisel", "spade", "axe", "clamp"),
}
FORMS = (
    "Where can I find a good {}?",
    "Yesterday we looked at the {}",
    "{} photos, please",
    "That {} was big",
)
ROWS = [
    (form.format(word), label)
    for label, words in TOPICS.items()
    for word, form in itertools.product(words, FORMS)
]
NEW = ["How do I cook a risotto?", "A zebra", "screwdriver " * 400]
FORMAT_1 = Path(__file__).with_name("texts-format-1.ckpt.xz")


@pytest.fixture(autouse=True)
def notes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCHL01_CACHE", str(tmp_path / ".cache"))
    write([(ROWS[0][0], "tools"), *ROWS[1:]])


def write(rows):
    with open("notes.csv", "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([("text", "label"), *rows])


def test_the_printed_commands_lead_from_a_table_to_a_typed_question(page, capsys):
    def run_last_printed(**replaced):
        line = capsys.readouterr().out.splitlines()[-1]
        main([replaced.get(word, word) for word in shlex.split(line.partition("torchl01 ")[2])])

    main(["audit", "notes.csv"])
    page.goto(Path("audit.html").resolve().as_uri())
    press(page, "a")
    assert [(row["text"], row["label"]) for row in download(page)] == ROWS
    run_last_printed()
    run_last_printed(**{"YOUR TEXT": NEW[0]})
    assert capsys.readouterr().out.startswith("food (")


def test_load_predict_and_the_exports_agree_with_the_library(capsys):
    main(["fit", "notes.csv"])
    model = torchl01.load("model.ckpt")
    assert model.predict(NEW) == ["food", "animals", "tools"]
    theirs = model.head.predict_proba(SentenceTransformer(DEFAULT, device="cpu").encode(NEW))
    Path("new.txt").write_text("\n".join(NEW))
    main(["predict", "new.txt", "--ckpt_path", "model.ckpt"])
    assert "1 of 3 texts were cut short" in capsys.readouterr().out
    written = [[float(row[f"p_{c}"]) for c in model.classes] for row in read_csv("predictions.csv")]

    main(["export", "model.ckpt"])
    main(["export", "model.ckpt", "--output", "model.pt2"])
    session = onnxruntime.InferenceSession("model.onnx")
    tokenizer = Tokenizer.from_str(session.get_modelmeta().custom_metadata_map["tokenizer.json"])
    encoded = tokenizer.encode_batch(NEW)
    ids, mask = [each.ids for each in encoded], [each.attention_mask for each in encoded]
    (by_onnx,) = session.run(None, {"input_ids": ids, "attention_mask": mask})
    by_program = torch.export.load("model.pt2").module()(torch.tensor(ids), torch.tensor(mask))
    for ours in model.predict_proba(NEW), written, by_onnx, by_program:
        torch.testing.assert_close(torch.as_tensor(ours), theirs, atol=1e-4, rtol=0)


def test_a_folders_own_pooling_is_used_and_the_model_outlives_the_folder():
    SentenceTransformer(DEFAULT, device="cpu").save("first-token")
    pooling = Path("first-token/1_Pooling/config.json")
    pooling.write_text(json.dumps({"word_embedding_dimension": 384, "pooling_mode": "cls"}))
    features = SentenceTransformer("first-token", device="cpu").encode(NEW, convert_to_tensor=True)
    assert not torch.allclose(features, TextEncoder.pretrained(None)(NEW), atol=0.01)
    main(["fit", "notes.csv", "--backbone", "first-token"])
    shutil.rmtree("first-token")
    model = torchl01.load("model.ckpt")
    torch.testing.assert_close(model.predict_proba(NEW), model.head.predict_proba(features))


def test_features_are_cached_by_text(capsys):
    main(["audit", "notes.csv"])
    write([*ROWS[::-1], ("A new pancake", "food")])
    with spying_on(TextEncoder, "__call__") as calls:
        main(["fit", "notes.csv"])
    assert "96 cached" in capsys.readouterr().out
    assert [text for call in calls.call_args_list for text in call.args[1] if text] == [
        "A new pancake"
    ]


def test_another_language_is_pointed_to_a_multilingual_model(recwarn):
    main(["audit", "notes.csv"])
    assert not [each for each in recwarn if "English" in str(each.message)]
    write(
        [(f"Wo finde ich heute noch etwas über {text.split()[-1]}", label) for text, label in ROWS]
    )
    with pytest.warns(UserWarning, match=rf"not to be English \(de\).*--backbone {MULTILINGUAL}"):
        main(["audit", "notes.csv"])


def test_a_folder_that_is_no_model_is_named():
    Path("empty").mkdir()
    with pytest.raises(SystemExit, match="cannot load the text model empty"):
        main(["audit", "notes.csv", "--backbone", "empty"])


def test_the_first_format_opens():
    Path("old.ckpt").write_bytes(lzma.decompress(FORMAT_1.read_bytes()))
    assert torchl01.load("old.ckpt").predict(["a a", "b"]) == ["first", "second"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("../outside", "text", "outside its folder"),
        ("modules.json", '[{"path": "", "type": "json.JSONDecoder"}]', "needs foreign code"),
        ("modules.json", '[{"path": "", "type": "sentence_transformers.later.Module"}]', "newer"),
    ],
)
def test_a_model_file_neither_writes_elsewhere_nor_runs_code(name, content, message):
    Path("odd.ckpt").write_bytes(lzma.decompress(FORMAT_1.read_bytes()))
    saved = torch.load("odd.ckpt")
    saved["backbone_files"][name] = torch.tensor(list(content.encode()), dtype=torch.uint8)
    torch.save(saved, "odd.ckpt")
    with pytest.raises(ValueError, match=message):
        torchl01.load("odd.ckpt")
