"""Files as people save them, and the command line."""

import datetime
import json

import numpy as np
import pandas as pd
import polars
import polars as pl
import pytest

import jaxgam
from jaxgam.cli import main
from jaxgam.data import batches
from jaxgam.design import file_rows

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


def test_numbers_in_a_workbook_keep_their_values(tmp_path):
    table = pd.DataFrame(
        {"weight": [1.234, 2.345, "3,5"], "other": ["1,5", "2,5", "1.000,25"], "note": [1.5, "a", "b"]}
    )
    table.to_excel(tmp_path / "d.xlsx", index=False)
    for options in ({}, {"decimal": ","}):
        assert jaxgam.read_table(tmp_path / "d.xlsx", **options).to_dict("list") == {
            "weight": [1.234, 2.345, 3.5],
            "other": [1.5, 2.5, 1000.25],
            "note": ["1.5", "a", "b"],
        }


@pytest.mark.parametrize(
    ("cells", "wanted"),
    [
        (["9007199254740993", "NA", "9007199254740992"], [2**53 + 1, 2**53]),
        (["12345678901234567890", "12345678901234567891"], [12345678901234567890, 12345678901234567891]),
        (["007", "7", "0070"], ["007", "7", "0070"]),
        (["01", "02", "12"], [1, 2, 12]),
    ],
)
def test_identifiers_keep_every_digit(tmp_path, cells, wanted):
    assert (
        read(tmp_path, "id,x\n" + "".join(f"{cell},1\n" for cell in cells))["id"].dropna().tolist() == wanted
    )


def test_kept_cells_are_copied_but_never_become_formulas(data, tmp_path):
    notes = ["=1+1", "@cmd", "-1.5", "+a", "1.50", "00123", "None"]
    data[:7].assign(**{"=note": notes}).to_csv(tmp_path / "in.csv", index=False)
    model = jaxgam.lm("y ~ x", data)
    for name in ("out.csv", "out.parquet"):
        model.predict_file(tmp_path / "in.csv", tmp_path / name, keep=["count", "x", "=note"])
    written = pd.read_csv(tmp_path / "out.csv", dtype=str, keep_default_na=False)
    assert written["'=note"].tolist() == ["'=1+1", "'@cmd", "-1.5", "'+a", "1.50", "00123", "None"]
    found = pd.read_parquet(tmp_path / "out.parquet")
    assert found["=note"].tolist() == notes
    pd.testing.assert_frame_equal(found[["count", "x"]], data[["count", "x"]][:7])


def test_what_a_folder_leaves_out_is_named(data, tmp_path):
    (tmp_path / "_old").mkdir()
    for name in ("a.parquet", "_old/b.parquet"):
        data.to_parquet(tmp_path / name)
    for name in ("_SUCCESS", ".a.parquet.crc", "notes.txt"):
        (tmp_path / name).touch()
    with pytest.warns(jaxgam.GAMWarning, match=r"left out: _old/b\.parquet, notes\.txt\.$"):
        assert "left out" in jaxgam.bam("y ~ x", tmp_path).notes_[0]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: (d / "gone").symlink_to(d / "nowhere"), "gone: No such file"),
        (lambda d: (d / "again.parquet").symlink_to(d / "a.parquet"), "listed twice"),
        (lambda d: (d / "loop").symlink_to(d), "listed twice|No such file"),
        (lambda d: (d / "_delta_log").mkdir(), "Delta table"),
        (
            lambda d: pd.DataFrame({"x": ["a"], "y": [1]}).to_parquet(d / "b.parquet"),
            "number in .*a.par.* in .*b.par",
        ),
        (lambda d: pd.DataFrame({"y": [1]}).to_parquet(d / "b.parquet"), "b.parquet has no column 'x'"),
    ],
)
@pytest.mark.parametrize("function", [jaxgam.gam, jaxgam.bam])
def test_a_folder_that_cannot_be_read_whole_is_refused(data, tmp_path, function, spoil, message):
    data.to_parquet(tmp_path / "a.parquet")
    spoil(tmp_path)
    with pytest.raises(jaxgam.InputError, match=message):
        function("y ~ x", tmp_path)


def test_an_unknown_address_is_refused_as_one_and_shows_no_password():
    with pytest.raises(jaxgam.InputError, match=r"address \(URI\) nowhere://place/d\.csv:"):
        jaxgam.gam("y ~ x", "nowhere://me:secret@place/d.csv")


def test_a_lazy_frame_streams_and_must_not_change(data, monkeypatch):
    monkeypatch.setattr(file_rows, "READ_ROWS", 50)
    heights, convert = [], batches._converted
    monkeypatch.setattr(batches, "_converted", lambda frame: heights.append(frame.shape) or convert(frame))
    query = polars.from_pandas(data).lazy()
    assert jaxgam.bam("y ~ x", query).n_obs_ == 300
    assert heights[0] == (50, 2)
    shrinking = query.map_batches(lambda frame: frame[: 300 - len(heights)])
    with pytest.raises(jaxgam.InputError, match="same on every pass"):
        jaxgam.bam("y ~ x", shrinking)


def grouped(ids):
    rng, n = np.random.default_rng(0), 10 * len(ids)
    y = np.tile(3.0 * np.arange(len(ids)), 10) + rng.normal(0, 0.1, n)
    return pd.DataFrame({"id": ids * 10, "x": rng.random(n), "y": y})


@pytest.mark.parametrize("fit", [jaxgam.lm, jaxgam.bam])
@pytest.mark.parametrize(
    ("first", "second", "levels"),
    [(["07", "08"], ["07", "123"], 3), (["01", "02"], ["1", "2"], 4), (["01", "02"], ["02", "10"], 3)],
)
def test_an_identifier_does_not_depend_on_its_file(tmp_path, fit, first, second, levels):
    (tmp_path / "parts").mkdir()
    grouped(first).to_csv(tmp_path / "parts" / "a.csv", index=False)
    grouped(second).to_csv(tmp_path / "parts" / "b.csv", index=False)
    pd.concat([grouped(first), grouped(second)]).to_csv(tmp_path / "all.csv", index=False)
    whole, parts = (fit("y ~ factor(id)", tmp_path / name) for name in ("all.csv", "parts"))
    assert parts.coefficient_names_ == whole.coefficient_names_
    assert len(parts.coefficients_) == levels == jaxgam.read_table(tmp_path / "parts")["id"].nunique()
    np.testing.assert_allclose(parts.coefficients_, whole.coefficients_, atol=1e-9)


@pytest.mark.parametrize("ids", [["07", "7", "12"], ["01", "06", "36"], ["001", "06", "36"]])
def test_new_identifiers_are_read_as_those_of_the_fit(tmp_path, ids):
    frame = grouped(ids)
    frame.to_csv(tmp_path / "all.csv", index=False)
    frame[:1].to_csv(tmp_path / "new.csv", index=False)
    for data in (frame, tmp_path / "all.csv"):
        model = jaxgam.lmer("y ~ x + (1 | id)", data)
        for new in (frame[:1], tmp_path / "new.csv"):
            assert model.predict(new, allow_new_levels=True) == pytest.approx(model.fitted_values_[:1])


def test_padded_digits_as_a_slope_are_flagged_and_months_are_numbers(tmp_path):
    grouped(["007", "012", "123"]).assign(month=["01", "02", "11"] * 10).to_csv(
        tmp_path / "d.csv", index=False
    )
    with pytest.warns(jaxgam.GAMWarning, match=r"write factor\(id\)"):
        jaxgam.lm("y ~ id", tmp_path / "d.csv")
    assert jaxgam.read_table(tmp_path / "d.csv")["month"].sum() == 140
    assert jaxgam.lm("y ~ factor(month)", tmp_path / "d.csv").coefficient_names_[1] == "factor(month)2"


def test_files_may_not_disagree_on_the_order_of_dates(tmp_path):
    (tmp_path / "0.csv").write_text("x,y\n13/01/2020,1\n03/04/2020,2\n")
    (tmp_path / "1.csv").write_text("x,y\n01/13/2020,1\n03/04/2020,2\n")
    for read in (jaxgam.read_table, lambda folder: jaxgam.bam("y ~ x", folder)):
        with pytest.raises(jaxgam.InputError, match="day first in .*0.csv, and the month first in .*1.csv"):
            read(tmp_path)


def test_kept_columns_of_a_lazy_frame_keep_their_types(tmp_path):
    new = pl.DataFrame({"x": [0.1, 0.2], "k": [1, None], "day": [datetime.date(2020, 1, 1)] * 2})
    jaxgam.lm("y ~ x", grouped(["a"])).predict_file(new.lazy(), tmp_path / "out.parquet", keep=["k", "day"])
    assert pl.read_parquet(tmp_path / "out.parquet").select("k", "day").equals(new.select("k", "day"))


def test_the_unit_of_a_difference_of_times_is_noted():
    data = grouped(["a", "b"]).assign(t0=pd.Timestamp("2020-01-01"))
    data["t1"] = data["t0"] + pd.to_timedelta(np.arange(20) * 30 + 50, "h")
    seconds, days = (jaxgam.lm(f"y ~ difftime(t1, t0{units})", data) for units in ("", ", units='days'"))
    assert "counts seconds" in seconds.notes_[0]
    assert not days.notes_
    assert days.coefficients_[1] == pytest.approx(86400 * seconds.coefficients_[1])


def test_a_last_row_of_totals_is_pointed_out(tmp_path):
    with pytest.warns(jaxgam.GAMWarning, match="line 5: the last row says 'Total'"):
        read(tmp_path, "id,y\n1,2\n2,3\n3,4\nTotal,9\n", columns=["y"])
