"""A column of text, in files as people save them."""

import json

import pytest
import torch

from airfl_lightning.core.errors import InputError
from airfl_lightning.data import FederatedData, texts
from airfl_lightning.data.reading import Reading
from airfl_lightning.data.table_columns import Columns
from airfl_lightning.data.tables import Body
from airfl_lightning.data.text_files import open_texts
from airfl_lightning.learning import FederatedModel
from airfl_lightning.learning.gradients import take_local_steps
from airfl_lightning.learning.replicas import Replicas

PROSE = ['He said "no"; twice, même', "a; b; c", "1,5", "NA"]
QUOTED = ['"He said ""no""; twice, même"', '"a; b; c"', '"1,5"', "NA"]


def body(tmp_path, content, name="a.csv", **stated):
    file, reading = tmp_path / name, Reading(**{"text": "text"} | stated)
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    table, heading = open_texts("file", file, reading)
    return Body(table, heading, Columns("file", heading.names, reading))


def read(*file, **stated):
    return body(*file, **stated).prose()


def lines(header, cells, pattern):
    return "\n".join([header, *map(pattern.format, cells)]) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        lines("text,label", QUOTED, "{},x"),
        lines("text,label", QUOTED, "{},x").replace("\n", "\r\n").encode("utf-8-sig"),
        lines("label;Text ", QUOTED, "x;{}").encode("cp1252"),
        lines("label\ttext", PROSE, "x\t{}").encode("utf-16"),
        lines("My texts,,\n\n,text,label", QUOTED, "0,{},x\n,,"),
        lines("sep=;\ntext;label", QUOTED, "{};x"),
        lines("text", QUOTED, "{}"),
        lines("text", PROSE, "{}"),
    ],
)
def test_every_form_gives_the_same_texts(tmp_path, content):
    assert read(tmp_path, content) == PROSE


def test_texts_keep_their_lines_and_quotes(tmp_path):
    assert read(tmp_path, 'text,y\n"one\n\ntwo",1\nthree,0\n') == ["one\n\ntwo", "three"]
    for raw in (['"Hello" she said', "end"], ['"Open', "between", 'shut"']):
        assert read(tmp_path, lines("text\ty", raw, "{}\t1"), "a.tsv") == raw


def test_a_file_with_no_header_is_read_by_number(tmp_path):
    content = "".join(f"x\t{text}\n" for text in PROSE)
    assert read(tmp_path, content, text=2, header=False) == PROSE


@pytest.mark.parametrize(
    "prose",
    [
        ["Well, one", "So, two"],
        ["Well, one", "two", "a; b, c, d"],
        ['"Open', "between", 'shut"', "end"],
        ['"Hello" she said', "end"],
    ],
)
def test_each_line_of_a_plain_file_is_one_text(tmp_path, prose):
    assert read(tmp_path, "\n".join(prose), "a.txt", text=1, header=False) == prose
    assert read(tmp_path, lines("text", prose, "{}"), "a.txt") == prose


def test_french_typography_in_windows_1252_is_not_taken_for_garbling(tmp_path):
    prose = ["«\xa0L\u2019été\xa0»\xa0! “Café”… créée", "Größe"]
    assert read(tmp_path, lines("text", prose, "{}").encode("cp1252")) == prose


@pytest.mark.parametrize(
    ("cells", "decimal", "wanted"),
    [
        (["1,0", "1,5", "2,25"], "auto", [1, 1.5, 2.25]),
        (["1.0", "1.5", "2.25"], "auto", [1, 1.5, 2.25]),
        (["1,000", "1,059", "1,118"], "comma", [1, 1.059, 1.118]),
        (["1,000", "1,059", "1,118"], "point", [1000, 1059, 1118]),
    ],
)
def test_scores_may_have_decimal_commas(tmp_path, cells, decimal, wanted):
    content = lines("text;score", cells, "Well, yes;{}")
    targets, task, _ = body(tmp_path, content, label="score", decimal=decimal).targets("auto")
    assert (targets.ravel().tolist(), task) == (wanted, "regression")


def test_a_doubtful_decimal_mark_is_asked_for(tmp_path):
    with pytest.raises(InputError, match=r"line 2: '1,000' is ambiguous.*`decimal`"):
        body(tmp_path, "text;score\na;1,000\nb;1,059\n", label="score")


def test_json_lines_may_hold_other_keys(tmp_path):
    prose = [*PROSE, "one\u2028line"]
    records = [json.dumps({"meta": [{}], "text": text}, ensure_ascii=False) for text in prose]
    assert read(tmp_path, "\r\n\r\n".join(records).encode("utf-8-sig"), "a.jsonl") == prose


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.csv", 'y,text\n1,"open\n0,b\n1,c\n', "line 2: .* quote left open"),
        ("a.csv", "text,y\na,1\nb, and c,0\n", "line 3 has 3 cells, not 2"),
        ("a.csv", "text,y\na,1\n,0\n", "line 3, column 'text': '' is missing"),
        ("a.csv", "review,y\na,1\n", "no column 'text' .* 'review', 'y'"),
        ("a.csv", "text,y\n", "no rows of text"),
        ("a.csv", "message,type\na,call\nb,text\nc,call\n", "no column 'text' .* 'message'"),
        ("a.csv", "text,y\na,x\n\ufefftext,y\nb,z\n", "line 3 repeats the header"),
        ("a.csv", "text\ncafé\n".encode() + "thé\n".encode("cp1252"), "line 3 is not in UTF-8"),
        ("a.csv", "text\n你好世界\n".encode("gbk"), "line 2 is not in UTF-8"),
        ("a.csv", "text\nПривет\n".encode("cp1251"), "line 2 is not in UTF-8"),  # noqa: RUF001
        ("a.jsonl", '{"text": "a"}\n{"body": "b"}', "line 2 has no key 'text'; it has 'body'"),
        ("a.jsonl", '{"text": "a"}\n{"text": null}', "line 2, .* missing"),
        ("a.jsonl", '{"text": ["a"]}', "must hold one text"),
        ("a.json", '[\n{"text": "a"}\n]', "line 1 is no JSON object"),
    ],
)
def test_a_faulty_file_is_refused_with_the_place(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, name)


@pytest.mark.slow
def test_padding_is_no_target_although_it_is_the_end_token(bases, tmp_path):
    file = tmp_path / "a.csv"
    file.write_text("text\nw0 w1 w2 w3 w4\nw5 <end>\nw6\nw0 w1 w2 w3\n")
    splits = texts.read_texts(file, Reading(text="text", tokenizer=bases / "gpt2", max_tokens=4))
    assert splits.train.inputs.tolist() == [[3, 4, 5, 6], [8, 2, 2, 2], [3, 4, 5, 6]]
    assert splits.train.parts["attention_mask"][1].tolist() == [1, 1, 0, 0]
    assert splits.train.targets[1].tolist() == [8, 2, -100, -100]
    assert "1 of 4 texts are cut to 4 tokens (`max_tokens`)" in splits.notes
    assert "texts of one token are left out: 1" in splits.notes


@pytest.mark.slow
def test_each_author_is_a_node(bases, tmp_path):
    file = tmp_path / "a.jsonl"
    records = [{"t": f"w{n % 3} w9", "by": n % 3, "stars": 1 + n % 2} for n in range(30)]
    file.write_text("\n".join(map(json.dumps, records)))
    stated = {"text": "t", "user": "by", "label": "stars", "tokenizer": str(bases / "bert")}
    data = FederatedData(str(file), num_nodes=3, **stated)
    firsts = data.shards(range(3)).inputs[:, 0].split(data.describe().shard_sizes.tolist())
    assert [torch.unique(ids).tolist() for ids in firsts] == [[3], [4], [5]]
    assert data.preprocessing()["class_names"] == ["1", "2"]


@pytest.mark.slow
def test_a_network_without_labels_learns_the_next_token(bases, texts):
    data = FederatedData(str(texts), num_nodes=1, text="text", tokenizer=str(bases / "bert"))
    network = torch.nn.Embedding(30, 30)
    model = FederatedModel(network, data)
    shards = data.shards(range(1))
    _, losses = take_local_steps(
        Replicas(network, 1), shards, model.plan, model.task, seed=0, round=1
    )
    wanted = torch.nn.functional.cross_entropy(
        network(shards.inputs[:, :-1]).mT, shards.targets[:, 1:]
    )
    assert losses.item() == pytest.approx(wanted.item())
