"""The route that users take: pandas.read_csv, then a fit."""

import io
import unicodedata

import numpy as np
import pandas as pd
import pytest

import recurx as rx

CLEAN = """id,start,stop,event,dose,age,sex
1,2020-01-05,2020-03-31,1,1153,61.5,Féminin
1,2020-03-31,2020-09-14,1,1153,61.5,Féminin
2,2020-01-20,2020-05-02,1,900,48.25,Masculin
2,2020-05-02,2020-12-24,0,900,48.25,Masculin
3,2020-01-11,2020-10-30,1,2040,70.5,Masculin
4,2020-02-01,2020-04-17,1,1500,55.5,Masculin
4,2020-04-17,2020-11-11,0,1500,55.5,Masculin
5,2020-01-02,2020-12-01,0,700,66.5,Féminin
6,2020-01-09,2020-06-21,1,1800,52.5,Féminin
6,2020-06-21,2020-12-30,0,1800,52.5,Féminin
"""
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")


def fit(text, missing="raise", origin="2020-01-01", **reading):
    frame = pd.read_csv(io.BytesIO(text.encode()), **reading)
    data = rx.EventData.from_intervals(frame, origin=origin, missing=missing)
    result = rx.additive_rates(data, "dose + age + sex")
    return np.array([result.params, result.bse])


@pytest.mark.parametrize(
    "text",
    ["\ufeff" + CLEAN, CLEAN.replace("\n", "\r\n\r\n"), CLEAN.replace("-", "/")],
    ids=["byte-order mark", "blank lines", "slashes"],
)
def test_harmless_differences(text):
    np.testing.assert_allclose(fit(text), fit(CLEAN))


@pytest.mark.parametrize(
    ("text", "reading", "message", "remedy"),
    [
        (CLEAN.replace(",", ";"), {}, "its own separator", {"sep": ";"}),
        (CONTINENTAL, {"sep": ";"}, r"'age'.*decimal=\",\"\)", {"decimal": ","}),
        (CLEAN.replace("1153", '"1,153"'), {}, "'dose'.*decimal=.*thousands=", {"thousands": ","}),
        (CLEAN.replace("1153", '"1,153.0"'), {}, r"\(for commas between", {"thousands": ","}),
        (CLEAN.replace(",", ", "), {}, "Did you mean ' st", {"skipinitialspace": True}),
        ("Admissions,,,,,,\n" + CLEAN, {}, "'Admissions'.*skiprows=", {"skiprows": 1}),
        (CLEAN + ",,,,,,\n", {}, "'id'.*missing=", {"missing": "drop"}),
    ],
    ids=["semicolons", "commas", "thousands", "both marks", "spaces", "title", "empty row"],
)
def test_the_cause_is_named_and_the_remedy_works(text, reading, message, remedy):
    with pytest.raises(rx.DataError, match=message):
        fit(text, **reading)
    np.testing.assert_allclose(fit(text, **reading | remedy), fit(CLEAN))


@pytest.mark.parametrize("label", [unicodedata.normalize("NFD", "Féminin"), "Féminin.", "féminin "])
def test_a_label_typed_another_way(label):
    with pytest.warns(rx.DataWarning, match="'sex' has labels that differ only"):
        fit(CLEAN.replace("66.5,Féminin", f"66.5,{label}"))


def test_dates_without_separators():
    with pytest.warns(rx.DataWarning, match="'start'.*20200621.*%Y%m%d"):
        fit(CLEAN.replace("-", ""), origin=None)
