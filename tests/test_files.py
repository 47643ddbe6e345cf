"""Files as people save them, and the command line."""

import json

import pandas as pd
import pytest

import jaxgam
from jaxgam.cli import main

CLEAN = "size,when,place\n1234.5,2020-03-14,Zürich\n2.25,2020-11-30,Oslo\nNA,2021-01-02,Oslo\n"
SEMICOLONS = "size;when;place\n1.234,5;14.03.2020;Zürich\n2,25;30.11.2020;Oslo\n;02.01.2021;Oslo\n"


def read(tmp_path, content, **options):
    (tmp_path / "d.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return jaxgam.read_table(tmp_path / "d.csv", **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1252"),
        SEMICOLONS,
        CLEAN.replace(",", "\t"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\n\n,,\n"),
        "Survey of 2020\n\n" + CLEAN,
        CLEAN.replace("NA", "#N/A"),
        CLEAN.replace("NA", "n/a"),
        CLEAN.replace("2020-03-14", "3/14/2020")
        .replace("2020-11-30", "11/30/2020")
        .replace("2021-01-02", "1/2/2021"),
        CLEAN.replace("2020-03-14", "14 Mar 2020")
        .replace("2020-11-30", "30 Nov 2020")
        .replace("2021-01-02", "2 Jan 2021"),
    ],
    ids=range(15),
)
@pytest.mark.filterwarnings("ignore::jaxgam.GAMWarning")
def test_a_file_as_saved_is_the_clean_file(tmp_path, content):
    found, clean = read(tmp_path, content), read(tmp_path, CLEAN)
    assert clean["size"][0] == 1234.5
    assert clean["when"][2] == pd.Timestamp("2021-01-02")
    pd.testing.assert_frame_equal(found, clean)


def test_workbooks_and_parquet(tmp_path):
    clean = read(tmp_path, CLEAN)
    clean.to_excel(tmp_path / "d.xlsx", index=False, startrow=2)
    clean.to_parquet(tmp_path / "d.parquet")
    for name in ("d.xlsx", "d.parquet"):
        pd.testing.assert_frame_equal(jaxgam.read_table(tmp_path / name), clean, check_dtype=False)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,when\n1,03/04/2020\n2,05/06/2020\n", "line 2, column 'when'.*day or the month"),
        ("a,b\n1,2\n3,oops\n5,6\n", "line 3, column 'b': 'oops'"),
        ("a,b\n1,2\n3\n", "line 3"),
        ("a,a\n1,2\n", "more than one column called 'a'"),
        ("", "empty"),
    ],
)
def test_ambiguity_names_the_line_and_the_column(tmp_path, content, message):
    with pytest.raises(jaxgam.InputError, match=message):
        read(tmp_path, content)


@pytest.fixture
def csv(data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data.to_csv("d.csv", index=False)
    return "d.csv"


def test_fit_save_plot_and_predict(csv, data, capsys, tmp_path):
    assert (
        main(
            [
                "fit",
                "count ~ s(x) + f",
                csv,
                "--family",
                "poisson",
                "--weights",
                "w",
                "--save",
                "m.gam",
                "--plot",
                "m.png",
                "--json",
            ]
        )
        == 0
    )
    model = jaxgam.gam("count ~ s(x) + f", data, "poisson", weights="w")
    assert json.loads(capsys.readouterr().out)["smooth"]["s(x)"]["edf"] == pytest.approx(model.edf_[0])
    assert (tmp_path / "m.png").read_bytes().startswith(b"\x89PNG")
    assert main(["predict", "m.gam", csv, "--se", "--output", "p.csv"]) == 0
    assert pd.read_csv("p.csv")["se"].tolist() == pytest.approx(model.predict(data, se_fit=True)[1])
    assert main(["predict", "m.gam", csv]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 301


def test_several_predictors_and_the_plugin_list(csv, capsys):
    assert main(["fit", "varied ~ s(x); ~ s(v)", csv, "--family", "gaulss"]) == main(["plugins"]) == 0
    shown = capsys.readouterr().out
    assert "s.1(v)" in shown
    assert "gam-smooths" in shown


@pytest.mark.parametrize(
    "arguments",
    [
        ["fit", "y ~ s(xx)", "d.csv"],
        ["fit", "y ~ s(", "d.csv"],
        ["fit", "y ~ x", "absent.csv"],
        ["fit", "y ~ x", "d.csv", "--save", "d.csv"],
        ["fit", "y ~ x", "d.csv", "--plot", "nowhere/p.png"],
        ["predict", "d.csv", "d.csv"],
    ],
)
def test_bad_input_is_one_message_and_status_2(csv, capsys, arguments):
    assert main(arguments) == 2
    shown = capsys.readouterr()
    assert (shown.out, len(shown.err.splitlines())) == ("", 1)
    assert len(pd.read_csv(csv)) == 300
