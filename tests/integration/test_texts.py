"""Texts, against sentence-transformers itself. The default model is downloaded."""

import csv
import itertools
import json
import lzma
import shlex
import shutil
from pathlib import Path
from unittest import mock

import onnxruntime
import pandas
import pytest
import torch
from sentence_transformers import SentenceTransformer
from tokenizers import Tokenizer

import torchl01
from tests.helpers import read_csv, spying_on
from tests.integration.review import download, press
from torchl01.backbones.text_encoder import DEFAULT, MULTILINGUAL, TextEncoder
from torchl01.cli import main
from torchl01.cli.text_embedding import default_encoder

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
    press(page, "s", "a")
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


def test_another_language_gets_a_multilingual_model():
    german = [f"Wo finde ich heute noch etwas über {text.split()[-1]}" for text, _ in ROWS]
    with mock.patch.object(TextEncoder, "pretrained", side_effect=lambda name: name):
        assert default_encoder([text for text, _ in ROWS]) is None
        assert default_encoder(german) == MULTILINGUAL


def test_a_subject_and_a_body_are_embedded_together():
    frame = pandas.DataFrame(ROWS, columns=["subject", "label"])
    frame["body"] = [f"Please answer my letter number {row % 7} before Friday" for row in range(96)]
    frame.to_csv("notes.csv", index=False)
    main(["fit", "notes.csv"])
    main(["predict", "notes.csv", "--ckpt_path", "model.ckpt"])
    written = [row["class"] for row in read_csv("predictions.csv")]
    assert written == torchl01.load("model.ckpt").predict(frame) == list(frame["label"])


@pytest.mark.parametrize(
    ("file", "setting"),
    [
        ("sentence_bert_config.json", {"do_lower_case": True}),
        ("sentence_bert_config.json", {"processing_kwargs": {"text": {"max_length": 5}}}),
        ("config_sentence_transformers.json", {"truncate_dim": 64}),
    ],
)
def test_a_backbones_own_settings_reach_the_saved_model_and_its_export(file, setting):
    SentenceTransformer(DEFAULT, device="cpu").save("own")
    for name, change in (file, setting), ("tokenizer_config.json", {"do_lower_case": False}):
        path = Path("own", name)
        path.write_text(json.dumps(json.loads(path.read_text()) | change))
    main(["fit", "notes.csv", "--backbone", "own"])
    main(["export", "model.ckpt", "--output", "model.pt2"])
    model, texts, entries = (
        torchl01.load("model.ckpt"),
        [text.upper() for text in NEW],
        {"tokenizer.json": ""},
    )
    theirs = model.head.predict_proba(SentenceTransformer("own", device="cpu").encode(texts))
    program = torch.export.load("model.pt2", extra_files=entries).module()
    encoded = Tokenizer.from_str(entries["tokenizer.json"]).encode_batch(texts)
    ids, mask = [each.ids for each in encoded], [each.attention_mask for each in encoded]
    for ours in model.predict_proba(texts), program(torch.tensor(ids), torch.tensor(mask)):
        torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)


def test_a_folder_that_is_no_model_is_named():
    Path("empty").mkdir()
    with pytest.raises(SystemExit, match="cannot load the text model empty"):
        main(["audit", "notes.csv", "--backbone", "empty"])


@pytest.mark.parametrize("version", [1, 2])
def test_each_format_opens(version):
    sample = FORMAT_1.with_name(f"texts-format-{version}.ckpt.xz")
    Path("old.ckpt").write_bytes(lzma.decompress(sample.read_bytes()))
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
