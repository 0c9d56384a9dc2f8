"""Write rows, the header first, as the bytes of each supported kind of file."""

import csv
import gzip
import io
import zipfile
from functools import partial
from xml.sax.saxutils import escape

import openpyxl
import pyarrow as pa
import xlwt
from pyarrow import parquet

ODS_TYPE = "application/vnd.oasis.opendocument.spreadsheet"


def saved(save):
    buffer = io.BytesIO()
    save(buffer)
    return buffer.getvalue()


def as_zip(members):
    def save(buffer):
        with zipfile.ZipFile(buffer, "w") as archive:
            for name, content in members.items():
                archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)

    return saved(save)


def as_gzip(content):
    return gzip.compress(content, mtime=0)


def as_csv(rows, encoding="utf-8", decimal=".", **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(
        [repr(cell).replace(".", decimal) if isinstance(cell, float) else cell for cell in row] for row in rows
    )
    return text.getvalue().encode(encoding)


def as_weka(rows):
    def spell(cell):
        return "'" + cell.replace("'", r"\'") + "'" if isinstance(cell, str) else repr(cell)

    return "".join(",".join(map(spell, row)) + "\n" for row in rows).encode()


def as_parquet(rows):
    return saved(partial(parquet.write_table, pa.table({name: cells for name, *cells in zip(*rows, strict=True)})))


def as_xlsx(rows):
    workbook = openpyxl.Workbook()
    for row in rows:
        workbook.active.append(row)
    # Without the times of saving, so that the bytes are the same in each run.
    with zipfile.ZipFile(io.BytesIO(saved(workbook.save))) as archive:
        return as_zip({name: archive.read(name) for name in archive.namelist() if name != "docProps/core.xml"})


def as_xls(rows, cover=None):
    workbook = xlwt.Workbook()
    if cover:
        workbook.add_sheet("Cover").write(0, 0, cover)
    sheet = workbook.add_sheet("Data")
    for place, row in enumerate(rows):
        for column, cell in enumerate(row):
            sheet.write(place, column, cell, xlwt.easyxf(num_format_str="D-MMM-YY" if hasattr(cell, "year") else None))
    return saved(workbook.save)


def as_ods(rows):
    def spell(cell):
        if isinstance(cell, str):
            return f'<table:table-cell office:value-type="string"><text:p>{escape(cell)}</text:p></table:table-cell>'
        return f'<table:table-cell office:value-type="float" office:value="{cell!r}"/>'

    spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text"))
    body = "".join(f"<table:table-row>{''.join(map(spell, row))}</table:table-row>" for row in rows)
    content = (
        f'<office:document-content {spaces}><office:body><office:spreadsheet><table:table table:name="Data">{body}'
        "</table:table></office:spreadsheet></office:body></office:document-content>"
    )
    return as_zip({"mimetype": ODS_TYPE, "content.xml": content, "META-INF/manifest.xml": "<manifest/>"})


FORMS = {
    "csv": as_csv,
    "tsv in utf-16": partial(as_csv, encoding="utf-16", delimiter="\t"),
    "european": partial(as_csv, encoding="cp1252", decimal=",", delimiter=";"),
    "pipes, all quoted": partial(as_csv, encoding="utf-8-sig", delimiter="|", quoting=csv.QUOTE_ALL),
    "single quotes": partial(as_csv, quotechar="'", quoting=csv.QUOTE_ALL),
    "weka": as_weka,
    "parquet": as_parquet,
    "xlsx": as_xlsx,
    "xls": as_xls,
    "ods": as_ods,
}
PACKINGS = {"plain": bytes, "gzip": as_gzip, "zip": lambda content: as_zip({"folder/table": content})}
