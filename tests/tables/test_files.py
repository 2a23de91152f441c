"""Files as people save them give the clean file's studies, or a message that names the cause."""

import io

import numpy as np
import openpyxl
import pytest

import hola
from hola.meta import studies

CLEAN = "study,yi,vi\nMüller 2001,-0.25,0.125\nLee 2003,1.5,0.04\nNovak 2010,0.75,0.3\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return studies(path, **options)

    return read


def workbook(far=None):
    book, content = openpyxl.Workbook(), io.BytesIO()
    sheet = book.create_sheet()
    for row in (["Table 1"], [], *(line.split(",") for line in CLEAN.splitlines())):
        sheet.append([None, *(float(cell) if "." in cell else cell for cell in row)])
    if far:
        sheet[far] = 1
    book.save(content)
    return content.getvalue()


SAVED = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "declared": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Table 2, trials, by year, final\nExported 2024,,\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\r\n,,\r\n\r\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "spaces": CLEAN.replace(",", " ,\u00a0"),
    "case": CLEAN.replace("study,yi,vi", "Study,YI,Vi"),
    "minus": CLEAN.replace("-", "\u2212"),
    "missing": CLEAN + "Wu 2011,NA,0.2\n",
    "total": CLEAN + "Total (95% CI),0.9,0.02\n",
    "row names": "".join(f'"{k or ""}",{line}\n' for k, line in enumerate(CLEAN.splitlines())),
    "xlsx": workbook(),
}


@pytest.mark.parametrize("name", SAVED)
def test_ways_of_saving(read, name):
    found = read(SAVED[name])
    assert (*found.y, *found.v) == (-0.25, 1.5, 0.75, 0.125, 0.04, 0.3)
    assert found.labels == ["Müller 2001", "Lee 2003", "Novak 2010"]


COUNTS = "\n4,1230,11,139\n6,306,29,303\n"
REVMAN = "Name,Events 1,Total 1,Events 2,Total 2,Mean 1,SD 1,Mean 2,SD 2,"
REVMAN += "Effect Estimate,SE,CI Start,CI End\n"
REVMAN_ROWS = (
    "A,4,1230,11,139,0,0,0,0,0.04,0.6,0.01,0.12\nB,6,306,29,303,0,0,0,0,0.19,0.46,0.08,0.46\n"
)
COCHRANE = "Analysis group,Analysis number,Study,Experimental cases,Experimental N,"
COCHRANE += "Control cases,Control N,GIV Mean,GIV SE,Variance\n"
COCHRANE_ROWS = "1,1,A,4,1230,11,139,0,0,7\n1,1,B,6,306,29,303,0,0,9\n"


@pytest.mark.parametrize(
    "content",
    [
        "ai,n1i,ci,n2i" + COUNTS,
        "event.e,n.e,event.c,n.c" + COUNTS.replace("1230", '"1,230"'),
        "Events 1;Total 1;Events 2;Total 2" + COUNTS.replace(",", ";").replace("1230", "1.230"),
        "ai,bi,ci,di\n4,1226,11,128\n6,300,29,274\n",
        REVMAN + REVMAN_ROWS,
        COCHRANE + COCHRANE_ROWS,
    ],
)
def test_conventions_for_counts(read, content):
    assert read(content).y == pytest.approx(np.log([4 * 128 / (1226 * 11), 6 * 274 / (300 * 29)]))


def test_other_conventions(read):
    assert read("studlab,TE,seTE\na,1,0.5\n").v == [0.25]
    assert read("OR,L95,U95\n2,1,4\n").v == pytest.approx((np.log(2) / 1.959964) ** 2)
    assert read("mean.e,sd.e,n.e,mean.c,sd.c,n.c\n5,2,4,3,3,9\n").v == [2]
    assert read(COCHRANE + "1,1,A,0,0,0,0,0.3,0.5,0\n").v == [0.25]
    assert (
        len(
            read(
                COCHRANE + COCHRANE_ROWS + "1,2,A,1,9,2,9,0,0,0\n", subset="`Analysis number` == 1"
            ).y
        )
        == 2
    )
    assert read("y,v,se\n1,9,0.5\n", se="se").v == [0.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("1,2\n3,4\n", "no row of column names"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" * 3, "not a spreadsheet, or text|no row"),
        (b"PK\x03\x04 cut short", "spreadsheet"),
        (workbook("XFD1000000"), "too large"),
        ("y,sd\n1,0.5\n", "never guesses"),
        ("y,v,se\n1,9,0.5\n", "not the square"),
        ("OR,se\n2,0.5\n", "which scale"),
        ("y,v,v\n1,2,3\n", "differ"),
        ("y,v\n1,0.5\n2,o.5\n", r"Row 2 \(line 3\), column 'v'"),
        ("y,v\n1,5,0,2\n", "Line 2 has 4 cells"),
        ('study,y,v\n"a,1,2\nb,3,4\nc,5,6\n', "quotation|no row"),
        ("y;v\n1.234;2\n", "could be 1.234 or 1234"),
        ("ai,n1i,ci,n2i\n12,10,1,10\n", "cannot exceed"),
        ("rr,lower,upper\n2,3,4\n", "within its limits"),
        (REVMAN + "C,1,9,2,9\nDeath,10,1536,40,442\n" + REVMAN_ROWS, "RevMan.*row 1"),
        (REVMAN + "A,0,0,0,0,0,0,0,0,0.7,0.2,0.47,1.04\n", "RevMan"),
        (COCHRANE + COCHRANE_ROWS + "1,2,C,1,9,2,9,0,0,0\n", "Cochrane.*several"),
        (COCHRANE + COCHRANE_ROWS * 2, "Cochrane.*more than once"),
    ],
    ids=range(19),
)
def test_refusals(read, content, message):
    with pytest.raises(hola.HolaError, match=message):
        read(content)


def test_the_size_limit(read):
    with pytest.raises(hola.HolaError, match="limit is 50 MB"):
        read(b"y,v\n" + b"1,1\n" * 14_000_000)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    result, path = hola.meta.analyse("example:anaesthesia", methods="dl"), tmp_path / "out.csv"
    path.write_text("old")

    def full(self, content):
        self.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("pathlib.Path.write_bytes", full)
    with pytest.raises(hola.HolaError, match="No space"):
        result.to_csv(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("label", "code_page", "detected"),
    [
        ("García Muñoz", "cp1252", True),
        ("Sørensen Åberg", "cp1252", True),
        ("O’Brien – Côté", "cp1252", True),
        ("Иванов Петрова", "cp1251", False),
        ("Dvořák", "cp1250", False),
        ("山田太郎", "shift_jis", False),
    ],
)
def test_code_pages(read, label, code_page, detected):
    content = CLEAN.replace("Müller", label).encode(code_page)
    assert read(content, encoding=code_page).labels[0] == f"{label} 2001"
    try:
        found = read(content)
    except hola.HolaError as error:
        assert not detected and "encoding=" in str(error)
    else:
        assert (found.labels[0] == f"{label} 2001") == detected and "encoding=" in str(found.notes)


@pytest.mark.parametrize("label", ["Gola 👩‍💻 ✅", "≥65 → τ²", "Nguyễn", "Иванов 山田"])
def test_no_code_page_wins_over_utf_8(read, label):
    assert read(CLEAN.replace("Müller", label)).labels[0] == f"{label} 2001"
