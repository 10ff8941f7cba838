"""A clean table, saved again in the ways that people and their programs save one."""

import csv
import datetime
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd

from jaxtag.tables.checking import check

LABELS = {"experiment", "area", "tag", "gear", "period", "group", "from", "to", "movement"}
COUNTS = re.compile(
    r"released|returns|before|after|y?\d+|\w+_re(leased|turned)|\w+_tags?|held|died"
)
SYNONYMS = {
    "experiment": "Expt",
    "release_year": "Year tagged",
    "released": "No. released",
    "returns": "Recaptures",
    "date": "Tagging date",
    "gear": "Gear type",
    "standard_released": "Standard tagged",
}


def rows_of(path):
    return list(csv.reader(path.read_text(encoding="utf-8").splitlines()))


def same_table(read, clean):
    """The same rows and values, whatever the order of rows and columns and the case of headers."""

    def ordered(table):
        frame = table.to_frame().rename(columns=lambda name: name.lower().replace(" ", "_"))
        return frame[sorted(frame)].sort_values(sorted(frame), ignore_index=True)

    pd.testing.assert_frame_equal(ordered(read), ordered(clean), check_exact=True)
    assert read.series == clean.series


def checked(content, schema, **options):
    from jaxtag import read

    stream = io.BytesIO(content.encode() if isinstance(content, str) else content)
    stream.name = "data.csv"
    return check(read(stream, **options), schema)


def text(rows, separator=",", end="\n", **dialect):
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, lineterminator=end, **dialect).writerows(rows)
    return stream.getvalue()


def is_number(name, cell):
    return name not in LABELS and "region" not in name and re.fullmatch(r"-?\d+(\.\d+)?", cell)


def changed(rows, change, where):
    header, *body = rows
    return [
        header,
        *(
            [change(c) if where(n, c) else c for n, c in zip(header, row, strict=True)]
            for row in body
        ),
    ]


def amounts(rows, change):
    return changed(rows, change, lambda n, c: is_number(n, c) and "year" not in n)


def grouped(rows, thousands, point):
    def spell(cell):
        whole, _, fraction = cell.partition(".")
        digits = f"{int(whole):,}".replace(",", thousands) if len(whole) > 3 else whole
        return digits + (point + fraction if fraction else "")

    return amounts(rows, spell)


def dated(rows, spell):
    return changed(rows, lambda c: spell(datetime.date.fromisoformat(c)), lambda n, c: n == "date")


def gaps(rows, word):
    return changed(rows, lambda c: word, lambda n, c: not c and COUNTS.fullmatch(n))


def with_totals(rows, label="Total"):
    header, *body = rows
    sums = [
        str(sum(int(row[i] or 0) for row in body)) if COUNTS.fullmatch(name) else ""
        for i, name in enumerate(header)
    ]
    return [*rows, [label, *sums[1:]]]


def untidy(rows):
    header, first, *rest = [["", *row[:1], "", *row[1:], ""] for row in rows]
    empty = [""] * len(header)
    title = ["", "Tagging programme, 2024", *empty[2:]]
    return [title, empty, header, first, empty, *rest, empty, ["", "Source: our files", *empty[2:]]]


def as_r_writes(rows, separator=",", point="."):
    header, *body = rows
    lines = [separator.join(f'"{"X" * name.isdigit()}{name}"' for name in ["", *header])]
    for number, row in enumerate(body, 1):
        cells = (
            "NA" if not c else c.replace(".", point) if is_number(n, c) else f'"{c}"'
            for n, c in zip(header, row, strict=True)
        )
        lines.append(separator.join([f'"{number}"', *cells]))
    return "\n".join(lines) + "\n"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append([None if cell == "" else cell for cell in row])
    book.save(stream := io.BytesIO())
    return repacked(stream.getvalue(), rb"\d{4}-[\d-]{5}T[\d:]{8}Z", b"2020-01-01T00:00:00Z")


def repacked(content, pattern, replacement):
    """A workbook with its text replaced and no clock times, so that seeded mutations repeat."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(stream, "w") as new:
        for name in old.namelist():
            part = re.sub(pattern, replacement, old.read(name))
            new.writestr(zipfile.ZipInfo(name), part, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def typed(rows):
    """As a spreadsheet holds them: numbers and dates, and years as numbers in the header too."""
    numbers = changed(rows, float, lambda n, c: re.fullmatch(r"-?\d+(\.\d+)?", c))
    header, *body = dated(numbers, lambda day: day)
    return [[int(name) if name.isdigit() else name for name in header], *body]


def parquet(rows):
    return pd.read_csv(io.StringIO(text(rows))).to_parquet()


def shuffled(rows):
    order = np.random.default_rng(0).permutation(len(rows) - 1) + 1
    return [rows[row][::-1] for row in (0, *order)]


def titled(rows, title):
    return [[title], [], *rows]


WAYS = {
    "tabs": lambda rows: text(rows, "\t"),
    "utf-8 with a mark": lambda rows: text(rows, end="\r\n").encode("utf-8-sig"),
    "utf-16": lambda rows: text(rows, "\t", "\r\n").encode("utf-16"),
    "utf-16 with no mark": lambda rows: text(rows).encode("utf-16-be"),
    "windows-1252": lambda rows: text(titled(rows, "Données de Tromsø"), ";").encode("cp1252"),
    "old mac line ends": lambda rows: text(rows, end="\r"),
    "all quoted": lambda rows: text(rows, quoting=csv.QUOTE_ALL),
    "padded": lambda rows: text([[f" {cell} " for cell in row] for row in rows]),
    "declared separator": lambda rows: "sep=|\n" + text(rows, "|"),
    "french canada": lambda rows: text(grouped(rows, "\xa0", ","), ";", "\r\n").encode("cp1252"),
    "narrow spaces": lambda rows: text(grouped(rows, "\u202f", ","), ";"),
    "thousands points": lambda rows: text(grouped(rows, ".", ","), ";"),
    "thousands commas": lambda rows: text(grouped(rows, ",", ".")),
    "counts as 72.0": lambda rows: text(changed(rows, lambda c: f"{float(c)}", is_number)),
    "everything as floats": lambda rows: text(
        changed(rows, "{}.0".format, lambda n, c: c.isdigit() and n != "movement")
    ),
    "untidy": lambda rows: text(untidy(rows)),
    "totals": lambda rows: text(with_totals(rows)),
    "totals in norwegian": lambda rows: text(with_totals(rows, "I alt"), ";"),
    "capitals": lambda rows: text([[n.upper().replace("_", " ") for n in rows[0]], *rows[1:]]),
    "synonyms": lambda rows: text([[SYNONYMS.get(n, n) for n in rows[0]], *rows[1:]]),
    "shuffled": lambda rows: text(shuffled(rows)),
    "write.csv": as_r_writes,
    "write.csv with an empty row": lambda rows: as_r_writes([*rows, [""] * len(rows[0])]),
    "write.csv2": lambda rows: as_r_writes(rows, ";", ","),
    "write.table": lambda rows: as_r_writes(rows, " ").removeprefix('"" '),
    "dashes": lambda rows: text(gaps(rows, "-")),
    "day first": lambda rows: text(dated(rows, lambda day: f"{day:%d.%m.%Y}")),
    "month first": lambda rows: text(dated(rows, lambda d: f"{d.month}/{d.day}/{d.year} 0:00")),
    "month names": lambda rows: text(dated(rows, lambda day: f"{day:%d-%b-%Y}")),
    "serial dates": lambda rows: text(dated(rows, lambda day: day.toordinal() - 693594)),
    "xlsx": lambda rows: workbook(Data=typed(rows)),
    "untidy xlsx": lambda rows: workbook(About=[["Read me"]], Data=untidy(typed(rows))),
    "parquet": parquet,
}
