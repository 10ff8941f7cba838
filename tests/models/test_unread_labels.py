"""Labels that a rates fit would pass over, and that move its estimates."""

import pandas as pd
import pytest

import jaxtag as jt
from jaxtag.models.columns import table_to_fit

TABLE = pd.DataFrame(
    {"release_year": [2010, 2011], "released": 1000, "2010": [100, None], "2011": [60, 100]}
)


def notes(model, table):
    return " ".join(table_to_fit(model, table, (), (), {})[0].notes)


def labelled(header, words):
    return pd.concat([TABLE.assign(**{header: word}) for word in words])


@pytest.mark.parametrize(
    ("header", "words", "advice"),
    [
        ("Kept", ["Yes", "No"], "--columns fate=Kept --recode fate=Yes:harvested,No:released"),
        ("Harvested", [1, 0], "--columns fate=Harvested --recode fate=1:harvested,0:released"),
        ("Status", "AD", "--where Status=D"),
        ("High reward", "YN", "--recode reward=Y:high,N:standard"),
        ("Tag value", [5, 100], "--recode reward=5:standard,100:high"),
        ("Double tagged", "YN", "--columns 'tags=Double tagged' --recode tags=Y:2,N:1"),
    ],
)
def test_common_codings_get_the_option_that_reads_them(header, words, advice):
    assert advice in notes(jt.Rates(), labelled(header, words))


def test_double_tags_as_a_type_of_tag():
    model, table = jt.Rates(shedding=0.15), TABLE.assign(tag_type="double")
    assert "--columns tags=tag_type --recode tags=double:2" in notes(model, table)
    read = jt.read(table, columns={"tags": "tag_type"}, recode={"tags": {"double": 2}})
    assert (model.table(read)["tags"].tolist(), notes(model, read)) == ([2, 2], "")
    assert notes(jt.Rates(), table) == ""
    assert notes(jt.Rates(shedding="tag_type"), labelled("tag_type", ["single", "double"])) == ""


def abundance(**labels):
    harvest = [{"year": 2011, "harvest": 500, **labels}]
    model = jt.Rates(F="constant", reporting=1, fleets="Gear", harvest=harvest)
    return jt.fit(model, labelled("Gear", ["net", "line"])).estimates.set_index("parameter")


@pytest.mark.parametrize("header", ["fleet", "Caught with"])
def test_a_harvests_fleets_under_another_header(header):
    # Each fleet takes a tenth of the fish a year.
    assert abundance(**{header: "net"}).loc["N", "estimate"] == pytest.approx(5000, rel=1e-4)


def test_a_harvest_of_an_unknown_fleet_is_refused():
    with pytest.raises(jt.InputError, match="'trawl' is not a Gear"):
        abundance(fleet="trawl")
