import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from airfl_lightning.core.errors import InputError
from airfl_lightning.data import FederatedData

ROWS = [(k + 0.5, 1000.25 * k, ("dog", "chat né", "ant")[k % 3]) for k in range(10)]
BODY = "".join(f"{a},{b},{name}\n" for a, b, name in ROWS)
HEADED = "size,mass,kind\n" + BODY
EUROPEAN = HEADED.replace(",", ";").replace(".", ",")
EXPECTED = [[a, b, ["ant", "chat né", "dog"].index(name)] for a, b, name in ROWS]


@pytest.fixture
def read(tmp_path):
    """All rows as [*input, *target], training and test together, and the summary."""

    def run(content, **options):
        file = tmp_path / "my table.CSV"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        data = FederatedData(str(file), **{"num_nodes": 1, "standardise": False} | options)
        shards = data.shards(range(data.num_nodes), dtype=torch.float64)
        inputs = torch.cat([shards.inputs, shards.test_inputs])
        targets = torch.cat([shards.targets, shards.test_targets]).reshape(len(inputs), -1)
        return sorted(torch.cat([inputs, targets], dim=1).tolist()), data.describe()

    return run


@pytest.mark.parametrize(
    "content",
    [
        BODY,
        HEADED,
        HEADED.encode("utf-8-sig"),
        HEADED.replace(",", "\t").encode("utf-16"),
        EUROPEAN.replace("\n", "\r\n").encode("cp1252"),
        "Animals of 2024;;\n;;\n" + EUROPEAN + ";;\n",
        "Animals\n" + BODY,
        "Exported,2024-01-31\nRows,10\n\n" + HEADED,
        "size,mass,kind\ncm,kg,\n" + BODY,
        "Measured,,Known\n" + HEADED,
        "# " + HEADED.replace("\n", ",\n"),
        HEADED.replace("né", "ne\N{COMBINING ACUTE ACCENT}", 1).replace("dog", " dog ", 1),
        ",size,mass,kind\n" + "".join(f"{k},{r}\n" for k, r in enumerate(BODY.splitlines())),
        "size,mass,kind\n" + "".join(f'"r{k}",{r}\n' for k, r in enumerate(BODY.splitlines())),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(read, content):
    rows, summary = read(content)
    assert rows == EXPECTED
    assert (summary.num_test, summary.num_classes) == (2, 3)


def test_the_notice_says_what_was_taken(read):
    notice = read("Animals\n" + EUROPEAN)[1].notice
    for words in ("line 2 is the header", "line 1 skipped", "mark is ','", "column 'kind'", "20%"):
        assert words in notice
    assert "'ant', 'chat né', 'dog'" in notice


def test_the_test_set_follows_its_own_seed(read):
    settings = [{}, {"seed": 1}, {"split_seed": 1}]
    prints = [read(HEADED, test_share=0.5, **one)[1].fingerprint for one in settings]
    assert prints[0] == prints[1] != prints[2]
    assert read(HEADED, test_share=0.5)[1].num_test == 5


def test_columns_are_chosen_by_name_or_number(read):
    expected = [[b, a] for a, b, _ in ROWS]
    assert read(HEADED, label="SIZE", ignore="kind")[0] == expected
    assert read(BODY, label=1, features=[-2])[0] == expected


def test_numbers_as_names(read):
    body = "5,6,7,0\n6,7,8,1\n" * 3
    assert len(read("0,1,2,3\n" + body)[0]) == len(read("4,8,9,1\n" + body, header=True)[0]) == 6
    assert len(read("0,1,2,3\n" + body, header=False)[0]) == 7


@pytest.mark.parametrize(
    ("labels", "options", "task", "targets"),
    [
        ([1.0, -1.0] * 15, {}, "classification", [1, 0] * 15),
        (list(range(1, 31)) * 2, {}, "classification", list(range(30)) * 2),
        ([9, 4, 7, 2, 9], {}, "regression", [9, 4, 7, 2, 9]),
        (list(range(100, 400, 10)), {}, "regression", list(range(100, 400, 10))),
        ([0.5, 1.5] * 15, {}, "regression", [0.5, 1.5] * 15),
        ([3, 5] * 15, {"task": "regression"}, "regression", [3, 5] * 15),
        ([7, 8, "K"] * 10, {"task": "classification"}, "classification", [0, 1, 2] * 10),
        (["1,1", "0,1"] * 15, {"label": [2, 3]}, "multilabel", [1, 0] * 15),
    ],
)
def test_what_the_labels_are_taken_for(read, labels, options, task, targets):
    rows, summary = read("".join(f"{k}.5,{y}\n" for k, y in enumerate(labels)), **options)
    assert (summary.task, [row[1] for row in rows]) == (task, targets)


def test_a_column_of_users_gives_the_nodes(tmp_path):
    sizes = {"zoe": 12, "al": 1, "bo": 7}
    rows = [f"{u},{k},{i % 2}\n" for k, u in enumerate(sizes) for i in range(sizes[u])]
    (file := tmp_path / "users.tsv").write_text("who,x,y\n" + "".join(rows))
    for seed in range(12):  # The test set never takes a user's only sample.
        data = FederatedData(file, num_nodes=3, user="who", standardise=False, seed=seed)
        for node in range(3):
            assert data.shards(range(node, node + 1)).inputs.unique().tolist() == [node]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "holds nothing"),
        ("a,b\nc,d\n", {}, "line 1, column 1: 'a' is not a finite number"),
        ("1\n2\n3\n", {}, "at least one of features"),
        (HEADED.replace("0.5,0.0", "n/a,0.0"), {}, "line 2, column 'size': 'n/a'"),
        (BODY.replace("0.5,0.0", ",0.0"), {}, "line 1, column 1: ''"),
        (HEADED.replace("3.5", "inf"), {}, "line 5, column 'size'"),
        (HEADED.replace("ant", "", 1), {}, "line 4, column 'kind': '' is missing"),
        (HEADED + "1,2,dog,4\n", {}, "line 12 has 4 cells, not 3"),
        (HEADED + "1,2\n", {}, "line 12 has 2 cells, not 3"),
        (EUROPEAN.replace("3,5", "3.5"), {}, "line 5"),
        ("1,0\n2,1\n3,O\n4,1\n", {}, "line 3, column 2: 'O'"),
        ("1,a\n2,b\n3,c\n", {}, "no two rows agree"),
        ("1,4\n2,4\n3,4\n", {}, "every label is '4'"),
        (HEADED.replace("dog", "Dog", 1), {}, "classes 'Dog' and 'dog' are ambiguous"),
        (HEADED.replace("dog", "NA"), {}, "line 2, column 'kind': 'NA' is how R marks"),
        ("a\ty\n1,200\t0\n3\t1\n", {}, "'1,200' is ambiguous.*Set `decimal`"),
        ("400,410,kind\n" + BODY, {}, "line 1 could be a sample or the columns' names"),
        (HEADED + "1,2,Grand total\n", {}, "line 12 is a total"),
        ("a,y\n" + "1.5,2.5\n" * 10 + "15,25\n", {}, "line 12 is a total"),
        (",a,y\n" + "0,1.5,2\n1,2.5,3\n" * 4, {}, "column 1 has no name"),
        ("Animals, 2024 census\n" + BODY, {}, "column 1 has no name"),
        (HEADED, {"label": "colour"}, "`label` 'colour' must name one of .*'size'"),
        (HEADED, {"label": 0}, "count from 1 to 3"),
        (HEADED, {"label": 1, "user": "size"}, "named twice"),
        (HEADED, {"image_size": 8}, "`image_size` would have no effect on a table"),
        (HEADED, {"pool_users": True}, "has no users"),
        (HEADED, {"test_share": 0.01}, "leaves none to test on"),
    ],
)
def test_a_bad_table_is_explained(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **options)


CELLS = st.sampled_from(
    [*"0121", "1.5", "2,5", "1e308", "-1e308", "nan", "", " ", '"', "a", "b", "#", "sep=;", "٣"]
)
TEXTS = st.builds(
    lambda rows, delimiter: "\n".join(map(delimiter.join, rows)).encode(),
    st.lists(st.lists(CELLS, min_size=1, max_size=4), max_size=8),
    st.sampled_from(",;\t "),
)
EDITED = st.builds(
    lambda at, cut, new: HEADED.encode()[:at] + new + HEADED.encode()[at + cut :],
    *(st.integers(0, len(HEADED)), st.integers(0, 9), st.binary(max_size=4)),
)
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "header": st.booleans(),
        "label": st.sampled_from([1, "a", [1, 2]]),
        "task": st.sampled_from(["classification", "multilabel", "regression"]),
        "user": st.just(2),
    },
)


@settings(
    max_examples=300,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
@given(st.one_of(TEXTS, EDITED, st.binary()), OPTIONS)
@example(HEADED.encode(), {})
def test_any_bytes_give_data_or_an_input_error(read, content, options):
    try:
        rows, _ = read(content, **options)
    except InputError:
        assert content != HEADED.encode() or options
        return
    assert np.isfinite(rows).all()


def test_the_default_label_does_not_move_when_it_is_named_a_feature(read):
    with pytest.raises(InputError, match="column 'y', which would be the label"):
        read("a,b,y\n1,0,1\n2,1,0\n3,0,1\n4,1,0\n", features=["a", "y"])


def table(header, *columns):
    lines = [header] if header else []
    return "\n".join(lines + [",".join(map(str, row)) for row in zip(*columns, strict=True)])


CLASSES, NOISE = [k % 4 for k in range(12)], [k * 7 % 12 + 0.5 for k in range(12)]


def test_a_column_named_label_is_the_label(read):
    rows, summary = read(table("Label,pixel0,pixel1", CLASSES, NOISE, [0] * 12))
    assert summary.num_classes == 4
    assert rows == sorted([x, 0, y] for x, y in zip(NOISE, CLASSES, strict=True))


@pytest.mark.parametrize("header", ["digit,p0,p1", "class,a,b", "y,a,b", "label,a,target", ""])
def test_a_label_in_doubt_is_asked_for(read, header):
    content = table(header, CLASSES, NOISE, NOISE)
    with pytest.raises(InputError, match=r"the label could be .* Name it with `label`"):
        read(content)
    assert read(content, label=1)[1].num_classes == 4


@pytest.mark.parametrize("header", ["x,y,kind", "f1,f2,f3", "body mass index,paid,kind"])
def test_names_that_raise_no_doubt(read, header):
    assert read(table(header, range(20, 32), NOISE, CLASSES))[1].num_classes == 4


@pytest.mark.parametrize(
    ("name", "ids", "labels"),
    [
        ("PassengerId", [5, 5, 9] * 4, CLASSES),
        ("n", [k * 5 % 12 + 1 for k in range(12)], CLASSES),
        ("patient", range(1000, 1036, 3), sorted(CLASSES)),
    ],
)
def test_an_id_is_no_feature_unless_it_is_listed(read, name, ids, labels):
    content = table(f"{name},a,kind", ids, NOISE, labels)
    with pytest.raises(InputError, match=f"column '{name}' looks like an id"):
        read(content)
    assert read(content, ignore=name)[1].input_shape == (1,)
    assert read(content, features=[name, "a"])[1].input_shape == (2,)


def test_categories_are_encoded_on_request(read):
    jobs = ["clerk", "night\N{NO-BREAK SPACE}nurse", "?", "night nurse"] * 3
    content = table("a,job,b,kind", NOISE, jobs, NOISE, CLASSES)
    with pytest.raises(InputError, match=r"column 'job'.*`one_hot`"):
        read(content)
    codes = [[0, 1, 0], [0, 0, 1], [1, 0, 0], [0, 0, 1]]
    expected = [[x, *codes[y], x, y] for x, y in zip(NOISE, CLASSES, strict=True)]
    assert read(content, one_hot="job")[0] == sorted(expected)
    only_text = table("job,kind", jobs, ["yes", "no"] * 6)
    with pytest.raises(InputError, match="`header`"):
        read(only_text, one_hot=1)
    assert len(read(only_text, one_hot="job", header=True)[0]) == 12


def test_users_are_one_however_their_spaces_were_typed(read):
    sites = ["North Mill", "Yard", "North\N{NO-BREAK SPACE}Mill", "Yard\u200b"] * 3
    content = table("site,a,y", sites, NOISE, CLASSES)
    assert "the 2 users" in read(content, user="site", num_nodes=2)[1].notice
    with pytest.raises(InputError, match="users 'Yard' and 'yard' are ambiguous"):
        read(content.replace("Yard", "yard", 1), user="site")


def test_a_table_may_have_any_suffix(tmp_path, monkeypatch):
    (tmp_path / "stones.data").write_text(BODY)
    monkeypatch.chdir(tmp_path)
    assert FederatedData("stones.data", num_nodes=1).describe().num_classes == 3
